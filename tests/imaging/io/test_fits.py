"""FITS as observatories and Astropy save it."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from scipy import ndimage

from kronprec import gallery
from kronprec.imaging.io.files import read
from tests.commands import assert_same, counts, restored

PIXELS = counts(26, 33)


def test_tile_compression_goes_both_ways_without_loss(deblur_file):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(PIXELS, fits.Header({"BUNIT": "adu"}))]).writeto("in.fits.fz")
    deblur_file("in.fits.fz", "out.fits.fz")
    assert_same(fits.getdata("out.fits.fz"), restored(PIXELS), 1e-12)
    assert fits.getval("out.fits.fz", "BUNIT", 1) == "adu"


@pytest.mark.parametrize("name", ["in.fits", "in.fits.gz", "in.fits.fz"])
def test_the_last_padding_may_be_missing_but_no_data(deblur_file, name):
    kind = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    fits.HDUList([fits.PrimaryHDU(), kind(PIXELS)]).writeto("whole.fits")
    with fits.open("whole.fits", disable_image_compression=True) as units:
        content = Path("whole.fits").read_bytes()[: units[1].fileinfo()["datLoc"] + units[1].size]
    pack = gzip.compress if name.endswith("gz") else bytes
    Path(name).write_bytes(pack(content[:-1]))
    deblur_file(name, refused="truncated")
    Path(name).write_bytes(pack(content))
    assert_same(deblur_file(name), restored(PIXELS))
    assert deblur_file.printed.err == ""


def test_a_chip_keeps_the_tables_that_its_coordinates_need(deblur_file):
    header = fits.Header({"CPDIS1": "Lookup", "CTYPE1": "WAVE-TAB", "PS1_0": "WCS-TAB", "BUNIT": "electron"})
    chips = [fits.ImageHDU(PIXELS * ver, header, name, ver=ver) for ver in (1, 2) for name in ("SCI", "ERR")]
    tables = [fits.ImageHDU(np.eye(3), name=name, ver=2) for name in ("WCSDVARR", "D2IMARR")]
    tables.append(fits.BinTableHDU.from_columns([fits.Column("COORDS", "D", array=[1.0, 2.0])], name="WCS-TAB"))
    fits.HDUList([fits.PrimaryHDU(), *chips, *tables]).writeto("in.fits")
    deblur_file("in.fits", refused="SCI,2")
    deblur_file("in.fits:sci,2", "out.fits")
    with fits.open("out.fits") as units:
        assert [(unit.name, unit.ver) for unit in units[1:]] == [
            ("SCI", 2),
            ("WCSDVARR", 2),
            ("D2IMARR", 2),
            ("WCS-TAB", 1),
        ]
        assert_same(units[1].data, restored(2 * PIXELS))
        assert (units[1].header["BUNIT"], units["WCS-TAB"].data["COORDS"][1]) == ("electron", 2)


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, -0.5), (VarianceUncertainty, -1), (InverseVariance, 1)]
)
def test_ccddata_brings_its_mask_and_uncertainty(deblur_file, rng, kind, power):
    weights, mask = rng.uniform(0.2, 3, PIXELS.shape), rng.random(PIXELS.shape) < 0.05
    CCDData(np.where(mask, 9e4, PIXELS), unit="adu", mask=mask, uncertainty=kind(weights**power)).write("in.fits")
    deblur_file("in.fits", "out.fits")
    result = CCDData.read("out.fits")
    assert_same(result.data, restored(np.where(mask, np.nan, PIXELS), weights=weights))
    assert (result.unit, result.uncertainty, np.array_equal(result.mask, mask)) == ("adu", None, True)


@pytest.mark.parametrize(("blank", "zero"), [(0, 0), (-99, 0), (-32768, 32768), (-99, 10)])
def test_blank_pixels_are_missing(tmp_path, blank, zero):
    stored = np.where(np.eye(26, 33), blank, PIXELS.astype(int)).astype(np.int16)
    fits.writeto(tmp_path / "in.fits", stored)
    with fits.open(tmp_path / "in.fits", "update", do_not_scale_image_data=True) as units:
        units[0].header.update(BLANK=blank, BZERO=zero, BSCALE=1)
    np.testing.assert_array_equal(
        read(f"{tmp_path}/in.fits").pixels, np.where(np.eye(26, 33), np.nan, 1.0 * PIXELS + zero)
    )


def test_an_oversampled_psf_is_put_on_the_images_pixels(deblur_file):
    step = 0.2 / 3600
    turned = {"CTYPE1": "RA---TAN", "CD1_1": 0.6 * step, "CD1_2": 0.8 * step, "CD2_1": -0.8 * step, "CD2_2": 0.6 * step}
    fits.writeto("in.fits", PIXELS, fits.Header(turned))
    fits.writeto("psf.fits", gallery.gaussian(6.0), fits.Header({"PIXELSCL": 0.05}))
    assert_same(deblur_file("in.fits", psf="psf.fits"), restored(PIXELS, gallery.gaussian(1.5)), 0.02)


@pytest.mark.parametrize("output", ["out.nii.gz", "out.npy.gz", "out.tif.fz"])
def test_only_fits_is_compressed(deblur_file, output):
    np.save("in.npy", PIXELS)
    deblur_file("in.npy", output, refused="only FITS")


def test_a_written_psf_states_its_pixel_size(run, tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    stars = np.zeros((70, 80))
    stars[15::35, 20::35] = 1e5
    image = ndimage.gaussian_filter(stars, 1.5) + rng.normal(10, 1, stars.shape)
    fits.writeto("in.fits", image, fits.Header({"SECPIX1": 0.3, "SECPIX2": 0.4}))
    run("psf in.fits points -o psf.fits")
    sizes = WCS(fits.getheader("psf.fits")).proj_plane_pixel_scales()
    assert [size.to_value("arcsec") for size in sizes] == pytest.approx([0.3, 0.4])
