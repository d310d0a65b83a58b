"""Signals beside an axis keep it, and their PSF, background and weights are matched to it."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from kronprec import gallery
from kronprec.imaging.io.files import FileError, read
from tests.commands import assert_same, counts, restored

pytestmark = pytest.mark.usefixtures("deblur_file")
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


NM = 400 + np.arange(60) / 2


def save(name, *columns, heading=""):
    matrix = np.column_stack(columns)
    if name.endswith(".mat"):
        scipy.io.savemat(name, {"matrix": matrix})
    elif name.endswith(".npy"):
        np.save(name, matrix)
    else:
        np.savetxt(name, matrix, "%.9g", ",", header=heading, comments="", encoding="utf-8")


def lopsided(offset):
    return np.exp(-((offset / 0.9) ** 2)) + 0.5 * np.exp(-(((offset - 1.5) / 1.1) ** 2))


@pytest.mark.parametrize("name", ["in.csv", "in.npy", "in.mat"])
def test_every_bare_format_has_the_same_rule(deblur_file, name):
    expected = restored(SIGNAL, LINE)
    repeated = np.r_[NM[:30], NM[29:59]]
    doubts = [
        ([repeated, SIGNAL], "--axis 1", [repeated, expected]),
        ([SIGNAL, NM], "--axis 2", [expected, NM]),
        ([NM, 1e7 / NM, SIGNAL], "--axis 1,2", [NM, 1e7 / NM, expected]),
        ([NM, SIGNAL, -NM], "--axis 1,3", [NM, expected, -NM]),
        ([NM, *[SIGNAL] * 13], "--axis 1", [NM, *[expected] * 13]),
        (np.c_[NM, SIGNAL], "--axis row", np.c_[NM, expected]),
    ]
    for columns, flag, wanted in doubts:
        save(name, *columns)
        deblur_file(name, "refused.npy", "gaussian:2", refused=flag)
        assert_allclose(deblur_file(name, psf="gaussian:2", more=flag), np.column_stack(wanted), rtol=1e-3)
    save(name, NM, SIGNAL)
    assert_allclose(deblur_file(name, psf="gaussian:2"), np.c_[NM, expected], rtol=1e-3)
    image = deblur_file(name, psf="gaussian:0.5", more="--axis none")
    assert_same(image, restored(np.c_[NM, SIGNAL], gallery.gaussian(0.5)))


@pytest.mark.parametrize("shape", [(90, 8), (8, 90), (30, 40)])
def test_an_image_on_a_slope_has_no_axis(shape):
    image = 40.0 * np.indices(shape).sum(axis=0) + counts(*shape) / 100
    save("in.csv", image)
    assert_allclose(read("in.csv").pixels, image)


def test_two_columns_with_no_axis(deblur_file, rng):
    save("in.csv", rng.permutation(NM), SIGNAL)
    assert "two pixels wide" in read("in.csv").notes[0]
    save("in.csv", np.r_[NM[:30], NM[:30][::-1]], SIGNAL, heading="nm,counts")
    with pytest.raises(FileError, match=r"line 32.*--axis 1"):
        read("in.csv")
    assert deblur_file("in.csv", psf="gaussian:2", more="--channel-axis 1").shape == (60, 2)


@pytest.mark.parametrize("falling", [False, True])
@pytest.mark.parametrize(
    "offsets",
    [
        np.arange(-8, 13) / 2,
        np.arange(12, -9, -1) / 2,
        np.arange(-8.5, 13) / 2,
        np.arange(-40, 70) / 10,
        np.sinh(np.linspace(-2.2, 2.6, 60)),
    ],
)
def test_a_psf_is_matched_by_direction_step_and_zero(deblur_file, offsets, falling):
    order = slice(None, None, -1 if falling else 1)
    save("in.csv", NM[order], SIGNAL[order])
    save("psf.csv", offsets, lopsided(offsets))
    result = deblur_file("in.csv", psf="psf.csv")[order]
    assert_same(result[:, 1], restored(SIGNAL, lopsided(np.arange(-13, 14) / 2)), 3e-3)


@pytest.mark.parametrize(
    ("offsets", "cause", "flag"),
    [
        ([-1, 0, 1], "only count samples", "--psf-scale off"),
        ([-500, 0, 500], "units may differ", "--psf-scale 1"),
        ([-5e-4, 0, 5e-4], "units may differ", "--psf-scale 1"),
        ([0, 0.5, 1], "ends at 0", "--center 1"),
    ],
)
def test_a_psfs_axis_that_can_be_read_two_ways(deblur_file, offsets, cause, flag):
    psf = np.array([0.2, 0.5, 0.3])
    save("in.csv", NM, SIGNAL)
    save("psf.csv", offsets, psf)
    deblur_file("in.csv", psf="psf.csv", refused=cause)
    assert_same(deblur_file("in.csv", psf="psf.csv", more=flag)[:, 1], restored(SIGNAL, psf))


def test_each_signal_may_have_its_own_psf(deblur_file):
    psfs = np.array([[0.2, 0.5, 0.3], [0.1, 0.6, 0.3]])
    save("in.csv", NM, SIGNAL, SIGNAL[::-1])
    save("psf.csv", [546.5, 546, 545.5], *psfs)
    expected = [restored(SIGNAL, psfs[0, ::-1]), restored(SIGNAL[::-1], psfs[1, ::-1])]
    assert_same(deblur_file("in.csv", psf="psf.csv")[:, 1:], np.column_stack(expected))
    assert "middle row, at 546" in deblur_file.printed.out
    save("psf.csv", np.arange(-4, 5), lopsided(np.arange(-4, 5)))
    np.save("image.npy", counts(19, 23))
    deblur_file("image.npy", "other.npy", "psf.csv", refused="--axis none")


def test_a_background_and_weights_are_matched_by_their_axis(deblur_file, rng):
    weights = rng.uniform(0.5, 2, 60)
    coarse = np.linspace(440, 390, 12)
    save("in.csv", NM - 410, SIGNAL)
    save("sky.csv", coarse - 410, (coarse - 390) / 10)
    save("weights.npy", NM[::-1] - 410, weights[::-1])
    result = deblur_file("in.csv", psf="gaussian:2", more="--background sky.csv --weights weights.npy")
    assert_same(result[:, 1], restored(SIGNAL, LINE, background=(NM - 390) / 10, weights=weights))
    save("sky.csv", NM - 405, SIGNAL)
    deblur_file("in.csv", "other.npy", "gaussian:2", "--background sky.csv", refused="cover")
    deblur_file("in.csv", "other.npy", "gaussian:2", "--weights sky.csv", refused="same values")


@pytest.mark.parametrize("places", [[390, 440], [440, 420, 390]])
def test_a_background_may_be_a_few_points(deblur_file, places):
    save("in.csv", NM, SIGNAL)
    save("sky.csv", np.array(places) + 0.5, (np.array(places) - 389.5) / 10)
    result = deblur_file("in.csv", psf="gaussian:2", more="--background sky.csv")
    assert_same(result[:, 1], restored(SIGNAL, LINE, background=(NM - 390) / 10))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_headings_come_back_as_they_were_written(deblur_file, encoding):
    headings = 'wavelength,Pipe #2 ×10³\nµm,"5"" at 25 °C, dry"\n'
    Path("in.csv").write_text(headings + "".join(map("{},{}\n".format, NM, SIGNAL)), encoding)
    deblur_file("in.csv", "out.csv", "gaussian:2")
    assert Path("out.csv").read_bytes().startswith(headings.encode(encoding.replace("16", "8-sig")))


@pytest.mark.parametrize(
    "name", ["＝1+1", "\ufeff=1+1", "=1+1", "+A1", "-log(T)", "@SUM(A1)", " =A1", "a;=1+1", '"=A1']
)
def test_no_heading_is_written_as_a_formula(deblur_file, name):
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows([["nm", name], *zip(NM, SIGNAL, strict=True)])
    deblur_file("in.csv", "out.csv", "gaussian:2")
    with open("out.csv", newline="") as file:
        cell = next(csv.reader(file))[1]
    assert cell.replace("'", "") == name.strip()
    assert not any(part.lstrip(' "\ufeff').startswith(tuple("=+-@＝")) for part in cell.split(";"))


def save_image(name, matrix):
    if name.endswith(".fits"):
        fits.writeto(name, matrix, overwrite=True)
    else:
        tifffile.imwrite(name, matrix, photometric="minisblack")


@pytest.mark.parametrize("suffix", [".fits", ".tif"])
def test_a_strip_in_fits_or_tiff_has_the_same_rule(deblur_file, suffix):
    name = f"in{suffix}"
    expected = np.c_[NM, restored(SIGNAL, LINE)]
    for matrix in np.c_[NM, SIGNAL], np.c_[NM, SIGNAL][None], np.c_[NM, SIGNAL, SIGNAL]:
        save_image(name, matrix)
        deblur_file(name, f"out{suffix}", "gaussian:2")
        assert_allclose(read(f"out{suffix}", whole=True).pixels.squeeze()[:, :2], expected, rtol=1e-3)
    save_image(name, np.array([NM, SIGNAL]))
    deblur_file(name, "refused.npy", "gaussian:2", refused="--axis row")
    assert_allclose(deblur_file(name, psf="gaussian:2", more="--axis row"), expected.T, rtol=1e-3)
    image = deblur_file(name, psf="gaussian:0.5", more="--axis none")
    assert_same(image, restored(np.array([NM, SIGNAL]), gallery.gaussian(0.5)))
    square = np.c_[NM, counts(60, 40)]
    save_image(name, square)
    assert_array_equal(read(name).pixels, square)


@pytest.mark.parametrize("suffix", [".fits", ".tif"])
def test_a_psf_and_a_background_in_fits_or_tiff_are_matched_by_their_axis(deblur_file, suffix):
    offsets = np.arange(12, -9, -1) / 2
    sky = (NM - 390) / 10
    save("in.csv", NM, SIGNAL)
    save_image(f"psf{suffix}", np.c_[offsets, lopsided(offsets)])
    save_image(f"sky{suffix}", np.c_[NM, sky][::-1])
    result = deblur_file("in.csv", psf=f"psf{suffix}", more=f"--background sky{suffix}")
    assert_same(result[:, 1], restored(SIGNAL, lopsided(np.arange(-13, 14) / 2), background=sky), 3e-3)


def test_a_spectrum_in_fits_keeps_its_header_and_is_weighted_by_its_uncertainty(deblur_file, rng):
    deviation = rng.uniform(0.5, 2, 60)
    image = fits.PrimaryHDU(np.c_[NM, SIGNAL], fits.Header({"OBJECT": "Vega"}))
    fits.HDUList([image, fits.ImageHDU(np.c_[np.ones(60), deviation], name="UNCERT")]).writeto("in.fits")
    deblur_file("in.fits", "out.fits", "gaussian:2", "--uncertainty sigma.npy")
    assert fits.getheader("out.fits")["OBJECT"] == "Vega"
    assert_array_equal(fits.getdata("out.fits")[:, 0], NM)
    assert_same(fits.getdata("out.fits")[:, 1], restored(SIGNAL, LINE, weights=deviation**-2))
    assert_array_equal(fits.getdata("out.fits", "UNCERT"), np.load("sigma.npy") * [0, 1])
    deblur_file("in.fits", "counts.fits", "gaussian:2", "--dtype uint16")
    assert fits.getheader("counts.fits")["OBJECT"] == "Vega"
    assert read("counts.fits").pixels.shape == (60,)


def test_coordinates_in_an_inner_column_are_not_deblurred_as_pixels(tmp_path, rng):
    rows, columns = np.indices((20, 24)).reshape(2, -1)
    path = tmp_path / "in.csv"
    for table in np.c_[rng.random(60), 400 + np.arange(60), rng.random(60)], np.c_[rows, columns, rng.random(480)]:
        np.savetxt(path, table, delimiter=",")
        with pytest.raises(FileError, match=r"column 2 .*--axis 2.*--axis none"):
            read(str(path))
