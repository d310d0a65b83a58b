"""A file's values, units and gaps mean the same whatever type the result is stored in."""

import errno
import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.testing import assert_allclose, assert_array_equal

from kronprec import gallery
from kronprec.io.files import read
from tests.commands import assert_same, counts, restored

pytestmark = pytest.mark.usefixtures("deblur_file")
FRACTIONS, TYPES = np.float32(counts(19, 23) / 3000), ["same", "uint8", "uint16", "float32"]
SIGNAL, LINE = np.round(5 + 40 * np.exp(-((np.arange(60) - 25) ** 2) / 30), 3), gallery.gaussian(2.0)[8]


def write_spectrum(axis, heading="", delimiter=",", gaps=()):
    values = dict(enumerate(SIGNAL)) | dict(gaps)
    Path("in.csv").write_text(heading + "".join(f"{place}{delimiter}{values[at]}\n" for at, place in enumerate(axis)))


@pytest.mark.parametrize("axis", [np.arange(60), 400 + np.arange(60) / 4, 4000 - 2 * np.arange(60)])
@pytest.mark.parametrize(("heading", "delimiter"), [("", " "), ("nm;flux\n", ";")])
def test_a_spectrum_keeps_its_axis(deblur_file, axis, heading, delimiter):
    write_spectrum(axis, heading, delimiter)
    table = deblur_file("in.csv", psf="gaussian:2")
    assert_array_equal(table[:, 0], axis)
    assert_same(table[:, 1], restored(SIGNAL, LINE))
    assert deblur_file.printed.err == ""
    for name, between in ("out.csv", ","), ("out.txt", None):
        deblur_file("in.csv", name, "gaussian:2")
        assert_array_equal(np.loadtxt(name, delimiter=between, skiprows=heading.count("\n")), table)
    assert Path("out.csv").read_text().startswith(heading.replace(";", ","))


@pytest.mark.parametrize("gap", ["", "n/a", "NA", "#N/A"])
def test_gaps_and_uneven_steps_in_a_spectrum(gap):
    write_spectrum(np.arange(60.0) ** 2, "t,y\n", gaps={0: gap, 7: gap, 59: gap})
    picture = read("in.csv")
    assert np.flatnonzero(np.isnan(picture.pixels)).tolist() == [0, 7, 59]
    assert "uneven" in picture.notes[0]
    for text in "y\n" + (gap or '""') + "\n1.5\n2\n", f"{gap},1.5,2":
        Path("one.csv").write_text(text)
        assert_array_equal(read("one.csv").pixels.ravel(), [np.nan, 1.5, 2])


def test_several_signals_share_an_axis():
    np.savetxt("in.csv", np.c_[np.linspace(1, 2, 60), SIGNAL, SIGNAL[::-1]])
    assert read("in.csv").channel_axis == 1
    assert_array_equal(read("in.csv").pixels[:, 0], SIGNAL)


@pytest.mark.parametrize(("dtype", "name"), [*((each, "out.fits") for each in TYPES[:3]), ("same", "out.fits.fz")])
def test_fits_values_keep_their_unit(deblur_file, dtype, name):
    unit = fits.PrimaryHDU(FRACTIONS[:9, :11].copy(), fits.Header({"BUNIT": "Jy"}))
    unit.scale("int16", bscale=1e-4, bzero=0.5)
    unit.writeto("in.fits")
    deblur_file("in.fits", name, more=f"--dtype {dtype} --uncertainty {name}")
    deblur_file("in.fits", more="--uncertainty sigma.npy")
    with fits.open(name) as units:
        image = units[int(name.endswith("fz"))]
        assert image.header["BITPIX"] == (8 if dtype == "uint8" else 16)
        assert_allclose(image.data, np.load("out.npy"), atol=3e-3 if dtype == "uint8" else 1e-4)
        assert_allclose(units["UNCERT"].data, np.load("sigma.npy"), rtol=1e-3)


def test_an_uncertainty_is_rescaled_with_a_result_whose_format_states_no_scale(deblur_file):
    np.save("in.npy", FRACTIONS[:7, :9])
    deblur_file("in.npy", more="--uncertainty plain.npy")
    deblur_file("in.npy", "out.png", more="--uncertainty scaled.npy")
    assert_allclose(np.load("scaled.npy"), 65535 * np.load("plain.npy"), rtol=1e-4)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("stored", ["i2", "f4"])
def test_gdals_scale_and_gaps_stay_true(deblur_file, dtype, stored):
    pixels, hole = counts(19, 23) if stored == "i2" else FRACTIONS, np.tri(19, 23, -14, bool)
    items = [f'<Item name="x" sample="0" role="{role}">{value}</Item>' for role, value in (("scale", 2), ("offset", 7))]
    tags = [(42113, "s", 0, "-9999", True), (42112, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>", True)]
    tifffile.imwrite("in.tif", np.where(hole, -9999, 1.0 * pixels).astype(stored), extratags=tags)
    deblur_file("in.tif", "out.tif", more=f"--dtype {dtype}")
    with tifffile.TiffFile("out.tif") as file:
        values, tags = file.asarray(), file.pages.first.tags
        stated = {item.get("role"): float(item.text) for item in ElementTree.fromstring(tags[42112].value)}
        assert_array_equal(values == float(tags[42113].value), hole)
    assert values.dtype == dtype.replace("same", stored)
    expected = 7 + 2 * restored(np.where(hole, np.nan, pixels))
    kept = ~hole & (values != 254)  # The brightest are clipped, and 255 marks the gaps.
    assert_same((stated["offset"] + stated["scale"] * values)[kept], expected[kept], 5e-3)


@pytest.mark.parametrize("dtype", TYPES)
def test_imagejs_calibration_and_display_stay_true(deblur_file, dtype):
    described = {"cf": 0, "c0": 0.1, "c1": 2e-4, "vunit": "mM", "min": 500.0, "max": 2000.0}
    tifffile.imwrite("in.tif", counts(19, 23), imagej=True, metadata=described)
    deblur_file("in.tif", "out.tif", more=f"--dtype {dtype}")
    with tifffile.TiffFile("out.tif") as file:
        values, stated = file.asarray(), file.imagej_metadata
    line = np.polynomial.Polynomial([stated.get("c0", 0), stated.get("c1", 1)])
    assert (values.dtype, stated["vunit"]) == (dtype.replace("same", "u2"), "mM")
    assert_same(line(values), restored(0.1 + 2e-4 * counts(19, 23)), 5e-3)
    assert_allclose(line(np.array([stated["min"], stated["max"]])), [0.2, 0.5])


def test_what_a_tone_curve_clips_is_counted(deblur_file):
    np.save("in.npy", np.uint8(np.where(np.indices((30, 34)).sum(0) % 17 < 8, 4, 150)))
    black = np.sum(deblur_file("in.npy", more="--gamma 2.2 --dtype same --no-repair") == 0)
    assert black > 50
    assert int(deblur_file.printed.out.partition(" pixels clipped")[0].split()[-1]) == pytest.approx(black, abs=3)


@pytest.mark.parametrize(
    "cards",
    [
        {"CUNIT1": "mas", "CUNIT2": "arcmin", "CDELT1": -300.0, "CDELT2": 0.01},
        {"CUNIT1": "Degrees", "CUNIT2": "arcsec", "CD1_2": 0.6 / 3600, "CD2_1": 0.3},
        {"SECPIX1": 0.3, "SECPIX2": 0.6},
        {"PXSCAL1": -0.3, "PXSCAL2": 0.6},
    ],
)
def test_pixel_sizes_in_fits(cards):
    fits.writeto("in.fits", FRACTIONS, fits.Header(cards))
    assert read("in.fits").spacing == pytest.approx({"X": 0.3, "Y": 0.6})


def test_units_are_compared_as_units(deblur_file):
    for name, unit in ("in", "erg/(s cm2)"), ("same", "mW m-2"), ("other", "W m-2"):
        fits.writeto(f"{name}.fits", FRACTIONS * (name == "in"), fits.Header({"BUNIT": unit}))
    assert_same(deblur_file("in.fits", more="--background same.fits"), restored(FRACTIONS))
    deblur_file("in.fits", "b.npy", more="--background other.fits", refused="convert that")


def test_rubins_variance_becomes_weights():
    planes = [("IMAGE", FRACTIONS, "Jy"), ("VARIANCE", 1e6 * FRACTIONS, "mJy2")]
    units = [fits.ImageHDU(data, fits.Header({"BUNIT": unit}), name) for name, data, unit in planes]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("in.fits")
    assert_allclose(read("in.fits").weights, 1 / FRACTIONS, rtol=1e-5)


def test_nothing_beside_a_tiled_image_passes_for_it(deblur_file):
    CCDData(FRACTIONS, unit="adu", mask=np.eye(19, 23, dtype=bool)).write("in.fits")
    deblur_file("in.fits", "out.fits.fz", more="--uncertainty out.fits.fz")
    with fits.open("out.fits.fz") as units:
        assert [type(unit) for unit in units[1:]] == [fits.CompImageHDU] * 3
        assert_array_equal(units["MASK"].data, np.eye(19, 23))
    assert_allclose(read("out.fits.fz").weights, fits.getdata("out.fits.fz", "UNCERT") ** -2.0, rtol=1e-5)


def test_only_a_sync_that_is_not_supported_is_forgiven(deblur_file, monkeypatch):
    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    np.save("in.npy", FRACTIONS)
    monkeypatch.setattr(os, "fsync", fail)
    code = errno.ENOTSUP
    assert_same(deblur_file("in.npy"), restored(FRACTIONS))
    code = errno.EIO
    deblur_file("in.npy", "other.npy", refused="Input/output error")


@pytest.mark.parametrize("rows", ["3,1 9,2 4,3 7,4 5,5.5", "1,3 nan,9 3,4 4,7 5,5", "1,3 2,9 3,4 4,7 inf,5"])
def test_two_columns_with_no_axis_come_with_a_note(rows):
    Path("in.csv").write_text(rows.replace(" ", "\n"))
    picture = read("in.csv")
    assert picture.pixels.shape == (5, 2)
    assert "two pixels wide" in picture.notes[0]
