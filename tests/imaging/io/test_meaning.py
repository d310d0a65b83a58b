"""Masks, units, labels and alpha mean the same after a run as before it."""

from pathlib import Path
from xml.etree import ElementTree

import astropy.units as u
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery
from kronprec._util import threads as _threads
from kronprec.imaging.io.files import FileError, read

IMAGE, PSF = 200 * gallery.problem("gaussian", (30, 36), scene="landscape").b, gallery.gaussian(1.0)
pytestmark = pytest.mark.usefixtures("deblur_file")


def test_only_the_bad_planes_of_a_mask_are_left_out():
    bits = np.zeros(IMAGE.shape, "i2")
    bits[:9], bits[3, 4], bits[20, 5], bits[21, 5] = 8, 8 + 2, 2, 64
    mask = fits.ImageHDU(bits, fits.Header({"MP_SAT": 1, "MP_EDGE": 3}), "MASK")
    fits.HDUList([fits.PrimaryHDU(IMAGE), mask]).writeto("a.fits")
    picture = read("a.fits")
    assert np.argwhere(np.isnan(picture.pixels)).tolist() == [[3, 4], [20, 5], [21, 5]]
    assert "SAT left out and EDGE kept" in picture.notes[0]


def test_a_mask_over_the_sources_is_noted(rng):
    sky = ndimage.gaussian_filter(3e3 * (rng.random((50, 60)) > 0.998), 1.0)
    notes = quietly(kp.deblur, np.ma.array(sky + rng.random(sky.shape), mask=sky > 3), PSF, full_output=True).notes
    assert "of the light" in notes[0]


def test_units_are_converted_or_refused():
    expected = kp.deblur(IMAGE, PSF, damp=0.1, background=20.0)
    assert_allclose(kp.deblur(IMAGE * u.cm, PSF, damp=0.1, background=0.2 * u.m), expected)
    for image, extra in (IMAGE * u.cm, {"background": 1 * u.s}), (IMAGE * u.cm, {"weights": IMAGE * u.cm}):
        with pytest.raises(ValueError, match="cannot be converted"):
            kp.deblur(image, PSF, **extra)


def test_named_dimensions_are_aligned_or_refused():
    image = xr.DataArray(IMAGE, {"y": range(30), "x": range(36)})
    expected = kp.deblur(IMAGE, PSF, damp=0.1, background=IMAGE / 3)
    assert_allclose(kp.deblur(image, PSF, damp=0.1, background=(image / 3).T[::-1]), expected)
    with pytest.raises(ValueError, match="coordinates along 'y'"):
        kp.deblur(image, PSF, weights=image[1:])


@pytest.mark.parametrize("unit", [1, u.cm])
def test_astropys_masked_comes_back_whole(unit):
    image = Masked(IMAGE * unit, mask=np.eye(*IMAGE.shape, dtype=bool))
    restored = quietly(kp.deblur, image, PSF, subok=True)
    assert type(restored) is type(image)
    assert_array_equal(restored[2:].mask, image.mask[2:])


def test_pixel_sizes_that_are_left_unsaid():
    fits.writeto("a.fits", IMAGE, fits.Header({"CTYPE1": "RA---TAN", "PC1_1": -1 / 3600, "PC2_2": 2 / 3600}))
    assert read("a.fits").spacing == pytest.approx({"X": 1, "Y": 2})
    tifffile.imwrite("a.tif", np.ones((5, 8, 9), "f4"), imagej=True, metadata={"axes": "ZYX", "unit": "nm"})
    assert read("a.tif").spacing["Z"] == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("heading", "name"), [(",a,b,c", "{}"), ('"","V1","V2","V3"', '"{}"'), (",1,2,3", "{}"), ("a,b,c", "row{}")]
)
def test_plain_labels_are_skipped_aloud(heading, name):
    values = np.arange(15).reshape(5, 3) ** 2 + 3
    rows = [",".join([name.format(at), *map(str, row)]) for at, row in enumerate(values, start=1)]
    Path("a.csv").write_text("\n".join([heading, *rows]))
    assert_array_equal(read("a.csv").pixels, values)
    assert read("a.csv").notes


def test_doubtful_labels_are_refused():
    table = np.vstack([np.arange(36), IMAGE]).astype(int)
    for values, cause in (table, "column numbers"), (table.T, "first column"), (table[::-1].T, "last column"):
        np.savetxt("a.csv", values, "%d", ",")
        with pytest.raises(FileError, match=cause):
            read("a.csv")
    scipy.io.savemat("a.mat", {"shot": {"frame": IMAGE}, "psf": np.ones((64, 64))})
    with pytest.raises(FileError, match=r"shot\.frame"):
        read("a.mat")


def photographs():
    """Yield how to write each flat picture, and its RGBA."""
    flat, table = lambda *values: np.full((12, 16, len(values)), values, "u1").squeeze(), np.zeros((3, 256), "u2")
    table[:, 7] = 257 * np.array([200, 100, 50])

    def tiff(pixels, **options):
        return "a.tif", lambda: tifffile.imwrite("a.tif", pixels, **options)

    yield "a.png", lambda: Image.fromarray(flat(200, 100, 50, 102)).save("a.png"), (200, 100, 50, 102)
    yield "a.png", lambda: Image.fromarray(flat(90, 102)).save("a.png"), (90, 90, 90, 102)
    yield "a.png", lambda: Image.new("1", (16, 12), 1).save("a.png"), (255, 255, 255, 255)
    yield *tiff(flat(80, 40, 20, 102), photometric="rgb", extrasamples=["assocalpha"]), (200, 100, 50, 102)
    yield *tiff(flat(7), photometric="palette", colormap=table), (200, 100, 50, 255)
    yield *tiff(flat(0).astype(bool), photometric="miniswhite"), (255, 255, 255, 255)
    yield *tiff(flat(5), bitspersample=4), (85, 85, 85, 255)


@pytest.mark.parametrize(("name", "write", "rgba"), list(photographs()))
@pytest.mark.parametrize("between", ["b.png", "b.tif", "b.tif --dtype same", "b.jpg"])
def test_a_photograph_survives_every_pair_of_formats(deblur_file, name, write, rgba, between):
    write()
    path, _, more = between.partition(" ")
    if path == "b.jpg" and rgba[3] < 255:
        deblur_file(name, path, refused="alpha")
        return
    deblur_file(name, path, more=more)
    deblur_file(path, "c.png")
    with Image.open("c.png") as image:
        assert_allclose(image.convert("RGBA").getpixel((5, 5)), rgba, atol=2)


@pytest.mark.parametrize("dtype", ["same", "uint8", "uint16", "float32"])
def test_the_type_that_is_asked_for(deblur_file, dtype):
    np.save("a.npy", IMAGE.astype("i2"))
    assert deblur_file("a.npy", more=f"--dtype {dtype}").dtype == dtype.replace("same", "i2")
    assert_allclose(np.load("out.npy"), deblur_file("a.npy", "plain.npy").clip(0, 255), atol=0.51)


@pytest.mark.parametrize("between", ["b.jpg", "b.png", "b.tif"])
def test_exif_text_keeps_its_bytes(deblur_file, between):
    text, exif = "Åsa Müller 写".encode(), Image.Exif()
    exif[315] = text
    exif.get_ifd(0x8769)[0xA434] = text + b" lens"
    Image.fromarray(IMAGE.astype("u1")).save("a.jpg", exif=exif)
    deblur_file("a.jpg", between)
    deblur_file(between, "c.jpg")
    assert Path("c.jpg").read_bytes().count(text) == 2


def test_labels_leave_the_xml_valid(deblur_file):
    labels = {"axes": "CYX", "Labels": ['"a" & <µ>\x01', "b"]}
    tifffile.imwrite("a.tif", np.array([IMAGE, IMAGE], "f4"), imagej=True, metadata=labels)
    deblur_file("a.tif", "b.ome.tif")
    xml = tifffile.tiffcomment("b.ome.tif")
    assert ElementTree.fromstring(xml).find(".//{*}Channel").get("Name") == '"a" & <µ>'
    start = xml.rindex("<Channel")
    tifffile.tiffcomment("b.ome.tif", (xml[:start] + xml[xml.index("</Channel>", start) + 10 :]).encode())
    deblur_file("b.ome.tif", "c.ome.tif")
    assert read("c.ome.tif").axes == "CYX"


def test_work_goes_on_when_no_thread_can_be_had(monkeypatch):
    (pool := _threads.ThreadPoolExecutor()).shutdown()
    monkeypatch.setattr(_threads, "_pool", lambda process: pool)
    monkeypatch.setattr(_threads, "workers", lambda size: 2)
    assert _threads.each(abs, [-1, -2, 3], 0) == [1, 2, 3]
