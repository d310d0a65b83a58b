"""A file's values, units and gaps mean the same whatever type the result is stored in."""

import errno
import os
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from kronprec.imaging.io.encoding import choose_encoding, encoded
from kronprec.imaging.io.files import read
from kronprec.imaging.io.picture import Encoding, Picture
from tests.commands import assert_same, colours, counts, restored

pytestmark = pytest.mark.usefixtures("deblur_file")
FRACTIONS, TYPES = np.float32(counts(19, 23) / 3000), ["same", "uint8", "uint16", "float32"]


@pytest.mark.parametrize(("dtype", "name"), [*((each, "out.fits") for each in TYPES[:3]), ("same", "out.fits.fz")])
def test_fits_values_keep_their_unit(deblur_file, dtype, name):
    unit = fits.PrimaryHDU(FRACTIONS[:6, :7].copy(), fits.Header({"BUNIT": "Jy"}))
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
    CCDData(FRACTIONS[:6, :7], unit="adu", mask=np.eye(6, 7, dtype=bool)).write("in.fits")
    deblur_file("in.fits", "out.fits.fz", more="--uncertainty out.fits.fz")
    with fits.open("out.fits.fz") as units:
        assert [type(unit) for unit in units[1:]] == [fits.CompImageHDU] * 3
        assert_array_equal(units["MASK"].data, np.eye(6, 7))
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


RANGES = [(3e-9, 0), (0.15, 0), (0.3, 0), (1.7, 0), (4, 0), (60, 0), (2, -1), (3, 900)]
#: Every range is written in 8 bits and in 16, to a format of integers or by --dtype.
OUTPUTS = [("out.png", "out.npy --dtype uint8"), ("out.jpg", "out.fits --dtype uint16")]


@pytest.mark.parametrize(
    ("scale", "zero", "output"), [(*each, output) for at, each in enumerate(RANGES) for output in OUTPUTS[at % 2]]
)
def test_small_floats_keep_their_grey_levels(deblur_file, scale, zero, output):
    pixels = zero + scale * np.float64(FRACTIONS / FRACTIONS.max())
    np.save("in.npy", pixels)
    name, _, more = output.partition(" ")
    deblur_file("in.npy", name, more=more)
    stored = read(name).pixels
    assert np.corrcoef(stored.ravel(), restored(pixels).ravel())[0, 1] > 0.995
    assert np.mean(stored == stored.max()) < 0.02
    assert len(np.unique(stored)) > 40


@pytest.mark.parametrize(("bulk", "scaled"), [(0.5, True), (3, True), (20, False)])
def test_a_star_does_not_cost_small_floats_their_grey_levels(rng, bulk, scaled):
    picture = Picture(rng.uniform(0, bulk, (20, 30)))
    picture.pixels[4, 5] = 500
    encoding = choose_encoding(picture, picture, None, 16)
    assert encoding.dtype == np.uint16
    assert encoding.scale == pytest.approx(500 / 65535 if scaled else 1)


def test_an_iptc_record_keeps_the_order_of_its_bytes(deblur_file):
    record = b"\x1c\x02\x05\x00\x07Orchard"
    tifffile.imwrite("in.tif", counts(19, 23), byteorder=">", extratags=[(33723, "I", 3, record, True)])
    deblur_file("in.tif", "out.tif")
    with open("out.tif", "rb") as file:
        assert record in file.read()


@pytest.mark.parametrize("pixels", [np.rint(30 * FRACTIONS), 250 * FRACTIONS])
def test_counts_and_wide_floats_keep_their_units(deblur_file, pixels):
    np.save("in.npy", pixels)
    assert_allclose(deblur_file("in.npy", more="--dtype uint16"), restored(pixels), atol=0.501)


@pytest.mark.parametrize("blank", [0.0, -9999.0, 1e-3, float(np.finfo("f4").min), np.inf])
def test_no_measured_float_passes_for_a_gap(blank):
    near = 0 if np.isinf(blank) else blank
    values = np.float32([[near, np.nan], [5, np.nextafter(np.float32(near), np.float32(1))]])
    stored = encoded(Picture(values), Encoding(values.dtype, blank=blank))[0].pixels
    assert_array_equal(np.isclose(stored, blank, rtol=5e-7, atol=0), np.isnan(values))
    assert_allclose(stored[~np.isnan(values)], values[~np.isnan(values)], rtol=2e-6, atol=1e-37)


@pytest.mark.parametrize(("layout", "beside"), [("grey", False), ("grey", True), ("contig", True), ("separate", False)])
def test_gdals_mask_is_left_out_and_written_again(deblur_file, layout, beside):
    valid = ~np.tri(26, 33, -17, bool)
    pixels = colours()[..., 0] if layout == "grey" else colours()
    pixels[~valid] = 0
    options = {} if layout == "grey" else {"photometric": "rgb", "planarconfig": layout}
    with tifffile.TiffWriter("in.tif") as file:
        file.write(np.moveaxis(pixels, -1, 0) if layout == "separate" else pixels, metadata=None, **options)
        if beside:
            tifffile.imwrite("in.tif.msk", 255 * np.uint8(valid))
        else:
            file.write(valid, subfiletype=4, photometric=4, metadata=None)
            file.write(valid[::2, ::2], subfiletype=5, photometric=4, metadata=None)
    gapped = np.float32(pixels)
    gapped[~valid] = np.nan
    result = deblur_file("in.tif")
    expected = restored(gapped, channel_axis=None if layout == "grey" else -1)
    assert_same(np.moveaxis(result, 0, -1) if layout == "separate" else result, expected, 1e-3)
    deblur_file("in.tif", "out.tif", more="--dtype same")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages[0].dtype, file.pages[1].subfiletype) == (np.uint8, 4)
        assert_array_equal(file.pages[1].asarray(), valid)
    assert_array_equal(np.isnan(read("out.tif").pixels), np.isnan(read("in.tif").pixels))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("options", [{"metadata": None, "description": "Süd".encode()}, {"imagej": True}])
def test_tags_that_we_do_not_interpret_are_copied_whole(deblur_file, byteorder, options):
    tags = [
        (269, "s", 0, "Übersicht".encode(), True),
        (286, "2I", 1, (7, 3), True),
        (315, "s", 0, "A. Person", True),
        (700, "B", 4, b"<x/>", True),
        (34737, "s", 0, "Gauß|Krüger|".encode("cp1252"), True),
        (50844, "d", 92, np.linspace(-1, 2, 92).tolist(), True),
        (65000, "h", 3, (-1, 2, 300), True),
        (65001, "I", 1, 70000, True),
        (65002, "2i", 2, (-1, 2, 3, 4), True),
    ]
    stale = [(281, "H", 1, 2300, True)]
    tifffile.imwrite("in.tif", counts(19, 23), byteorder=byteorder, extratags=tags + stale, **options)
    deblur_file("in.tif", "out.tif")
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        for code in [tag[0] for tag in tags] + [270] * ("description" in options):
            one, other = before.pages.first.tags[code], after.pages.first.tags[code]
            assert (one.dtype, one.count) == (other.dtype, other.count)
            assert_array_equal(one.value, other.value)
        assert 281 not in after.pages.first.tags
    assert_same(read("out.tif").pixels, restored(counts(19, 23)))


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": -1e-4, "CD2_2": 1e-4, "PC1_1": -2e-4, "PC2_2": 3e-4},
        {"CD1_1": -1e-4, "CD1_2": 4e-5, "CD2_1": 2e-5, "CD2_2": 2e-4, "CDELT1": 5.0},
        {"CDELT1": -1e-4, "CDELT2": 3e-4, "CROTA2": 30.0},
        {"CDELT1": -1e-4, "CDELT2": 3e-4, "PC001001": 0.5, "PC001002": 0.3, "PC002002": 2.0},
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fits_pixel_size_is_astropys(cards):
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", **cards})
    fits.writeto("in.fits", FRACTIONS, header)
    x, y = (size.to_value("arcsec") for size in WCS(header).proj_plane_pixel_scales())
    assert read("in.fits").spacing == pytest.approx({"X": x, "Y": y})


@pytest.mark.parametrize("blank", [7, 100])
@pytest.mark.parametrize(
    ("dtype", "scale", "zero"), [("u1", 1, -128), ("u1", 1, 0), ("i2", 1, 2**15), ("i4", 1, 2**31), ("i2", 0.1, 3)]
)
def test_blank_is_a_stored_value(dtype, scale, zero, blank):
    stored = np.arange(12, dtype=dtype).reshape(3, 4)
    unit = fits.PrimaryHDU(stored)
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    unit.writeto("in.fits")
    assert_allclose(read("in.fits").pixels, np.where(stored == blank, np.nan, zero + scale * np.float64(stored)), 1e-7)
