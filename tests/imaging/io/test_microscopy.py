"""TIFF as microscopes and mapping programs save it."""

import itertools
import os
import tracemalloc

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from kronprec import gallery
from kronprec.imaging.io.files import read
from tests.commands import DEEP, PSF, assert_same, counts, restored

SIZES = {"T": 2, "Z": 3, "C": 2, "Y": 8, "X": 11}


def volume_by_volume(stack, psf):
    """Restore a TCZYX stack."""
    return np.array([restored(volume, psf, channel_axis=0) for volume in stack])


@pytest.mark.parametrize("order", ["".join(outer) + "YX" for outer in itertools.permutations("TZC")])
def test_an_ome_hyperstack_in_any_order_comes_back_whole(deblur_file, order):
    compression = "zlib" if order.index("Z") < order.index("C") else None
    stack, places = counts(*(SIZES[axis] for axis in "TCZYX")), ["TCZYX".index(axis) for axis in order]
    described = {"axes": order, "PhysicalSizeZ": 350, "PhysicalSizeZUnit": "nm", "Channel": {"Name": ["488", "GFP β"]}}
    tifffile.imwrite("in.ome.tif", stack.transpose(places), metadata=described, compression=compression)
    deblur_file("in.ome.tif", "out.ome.tif", DEEP)
    with tifffile.TiffFile("out.ome.tif") as file:
        assert (file.series[0].axes, file.series[0].dtype) == (order, np.float32)
        assert_same(file.asarray(), volume_by_volume(stack, DEEP).transpose(places))
        for words in 'PhysicalSizeZ="350"', 'PhysicalSizeZUnit="nm"', 'Name="488"', 'Name="GFP β"':
            assert words in file.ome_metadata


@pytest.mark.parametrize("truncate", [False, True])
def test_imagej_keeps_its_calibration_and_labels(deblur_file, truncate):
    stack = counts(2, 3, 2, 8, 11)
    labels = ["red", "green"] * 6
    described = {"axes": "TZCYX", "spacing": 0.3, "unit": "micron", "finterval": 2.5, "Labels": labels}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(8, 10), metadata=described, truncate=truncate)
    deblur_file("in.tif", "out.tif", DEEP)
    with tifffile.TiffFile("out.tif") as file:
        assert [file.imagej_metadata[key] for key in ("spacing", "finterval", "Labels")] == [0.3, 2.5, labels]
        assert file.pages.first.resolution == (8, 10)
        assert_same(file.asarray().swapaxes(1, 2), volume_by_volume(stack.swapaxes(1, 2), DEEP))
    deblur_file("in.tif", "out.ome.tif", DEEP)
    for words in 'PhysicalSizeX="0.125"', 'PhysicalSizeZ="0.3"', 'Name="green"', 'TimeIncrement="2.5"':
        assert words in tifffile.tiffcomment("out.ome.tif")
    assert_same(deblur_file("in.tif", psf=DEEP), tifffile.imread("out.tif"))


@pytest.mark.parametrize("form", ["marked", "array", "repeated"])
def test_a_psf_for_each_channel(deblur_file, form):
    stack, psfs = counts(5, 2, 10, 13), np.float32([DEEP, DEEP[:, ::-1] ** 2])
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite("psf.tif", psfs.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    np.savez("each.npz", a=psfs[0], b=np.pad(psfs[1], 2))
    result = deblur_file(
        "in.tif", psf={"marked": "psf.tif", "array": psfs, "repeated": "each.npz:a --psf each.npz:b"}[form]
    )
    assert_same(result, np.stack([restored(stack[:, c], psfs[c]) for c in range(2)], axis=1), 1e-3)


@pytest.mark.parametrize("axes", ["CYX", "TYX"])
def test_channels_and_time_are_never_depth(deblur_file, axes):
    tifffile.imwrite("in.tif", counts(3, 18, 23), imagej=True, metadata={"axes": axes})
    deblur_file("in.tif", psf=DEEP, refused="not depth")
    assert_same(deblur_file("in.tif"), restored(counts(3, 18, 23), channel_axis=0))


def test_a_thin_volume_that_was_stored_as_colour_planes(deblur_file):
    tifffile.imwrite("in.tif", counts(3, 18, 23), photometric="rgb", planarconfig="separate")
    tifffile.imwrite("psf.tif", DEEP, photometric="rgb", planarconfig="separate")
    assert_same(deblur_file("in.tif", psf="psf.tif"), restored(counts(3, 18, 23), DEEP))


def test_a_time_lapse_is_never_all_in_memory(deblur_file):
    peaks = []
    for steps in 2, 2, 20:
        tifffile.imwrite("in.tif", np.tile(counts(100, 120), (steps, 1, 1)), imagej=True, metadata={"axes": "TYX"})
        tracemalloc.start()
        deblur_file("in.tif", "out.tif")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.14 * peaks[1]


def test_a_time_lapse_keeps_one_damp_while_its_noise_stays(run, tmp_path, rng):
    frames = np.float32(counts(60, 70) + 20 * rng.standard_normal((6, 60, 70)))
    tifffile.imwrite(tmp_path / "in.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert " to " not in run(f"deblur {tmp_path}/in.tif --psf gaussian:1 -o {tmp_path}/out.tif").out


@pytest.mark.parametrize(("stored", "written"), [("u1", "f4"), ("i2", "f4"), ("f4", "f4"), ("i4", "f8"), ("f8", "f8")])
def test_the_output_is_float32_unless_the_input_was_wider(deblur_file, stored, written):
    tifffile.imwrite("in.tif", (counts(18, 23) // 10).astype(stored))
    deblur_file("in.tif", "out.tif")
    assert tifffile.imread("out.tif").dtype == written


def sampled(sigmas, reaches):
    lines = np.ix_(*(np.arange(-reach, reach + 1) / sigma for sigma, reach in zip(sigmas, reaches, strict=True)))
    return np.exp(-sum(line**2 for line in lines) / 2).astype(np.float32)


def test_a_psf_on_other_pixels_is_resampled_about_its_centre(deblur_file):
    # A pixel's own width adds a twelfth to the variance.
    stack, true = counts(6, 24, 30), sampled(np.sqrt(1.5**2 + (1 - np.square([1.25, 0.4, 0.4])) / 12), (6, 6, 6))
    sizes = {"PhysicalSizeZ": 0.4, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.2}
    tifffile.imwrite("in.ome.tif", stack, metadata={"axes": "ZYX", **sizes})
    other = sampled((1.2, 3.75, 3.75), (5, 15, 15))[:, :-1, :-1]
    described = {"axes": "ZYX", "spacing": 500, "unit": "nm"}
    tifffile.imwrite("psf.tif", other, imagej=True, resolution=(1 / 80, 1 / 80), metadata=described)
    result = deblur_file("in.ome.tif", psf="psf.tif")
    assert "1.25×0.4×0.4 times" in deblur_file.printed.out
    assert_same(result, restored(stack, true), 0.06)
    assert_same(deblur_file("in.ome.tif", psf=other, more="--psf-scale 1.25x0.4x0.4"), result)
    assert_same(deblur_file("in.ome.tif", psf="psf.tif", more="--psf-scale off"), restored(stack, other))


def test_a_print_resolution_is_no_pixel_size(deblur_file):
    tifffile.imwrite("in.tif", counts(18, 23), resolution=(300, 300))
    tifffile.imwrite("psf.tif", PSF, resolution=(72, 72))
    assert_same(deblur_file("in.tif", psf="psf.tif"), restored(counts(18, 23)))


@pytest.mark.parametrize(
    ("model", "psf"),
    [
        ("gaussian:1.5x0.8x1", sampled((1.5, 0.8, 1), (6, 4, 4))),
        ("moffat:2x2x2,beta=4", gallery.moffat(2, beta=4, shape=(17, 17, 17))),
        ("defocus:2x2x2", gallery.defocus(2, shape=(5, 5, 5))),
    ],
)
def test_a_model_takes_a_width_for_each_axis(deblur_file, model, psf):
    np.save("in.npy", counts(6, 10, 13))
    assert_same(deblur_file("in.npy", psf=model), restored(counts(6, 10, 13), psf), 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw"}, {"compression": "zlib", "tile": (16, 16)}, {"imagej": True}]
)
@pytest.mark.parametrize("shape", [(40, 50), (5, 40, 50)])
def test_a_truncated_tiff_is_refused(deblur_file, options, shape):
    tifffile.imwrite("in.tif", counts(*shape), **options)
    os.truncate("in.tif", os.path.getsize("in.tif") * 2 // 3)
    deblur_file("in.tif", more="--channel-axis 0" * (len(shape) > 2), refused="in.tif: it is truncated")


def test_an_ome_set_is_read_across_its_files_and_refused_without_one(deblur_file):
    stack = ndimage.convolve(counts(5, 18, 23), DEEP / DEEP.sum())  # A PSF that does not fit would get a note.
    data = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    pixels = '<Pixels ID="p" DimensionOrder="XYCZT" Type="uint16" SizeX="23" SizeY="18" SizeZ="5" SizeC="1" SizeT="1">'
    for z, plane in enumerate(stack):
        root = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
        xml = f'<?xml version="1.0"?>{root}<Image ID="i">{pixels}{data}</Pixels></Image></OME>'
        tifffile.imwrite(f"{z}.ome.tif", plane, description=xml, metadata=None)
    assert_same(deblur_file("0.ome.tif", psf=DEEP), restored(stack, DEEP))
    assert deblur_file.printed.err == ""
    os.remove("3.ome.tif")
    deblur_file("0.ome.tif", "other.npy", DEEP, refused="3.ome.tif")


@pytest.mark.parametrize(("description", "inverted"), [("ImageJ=1.53t\n", False), ("a scan", True)])
def test_white_at_zero_is_only_a_display_in_imagej(deblur_file, description, inverted):
    tifffile.imwrite(
        "in.tif", pixels := counts(18, 23), photometric="miniswhite", description=description, metadata=None
    )
    assert_same(deblur_file("in.tif"), restored(65535 - pixels if inverted else pixels))


def test_imagej_signed_integers_get_their_offset(deblur_file):
    described = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite("in.tif", counts(18, 23) + 32000, imagej=True, metadata=described)
    assert_same(deblur_file("in.tif"), restored(counts(18, 23) - 768.0))


@pytest.mark.parametrize(("dtype", "text"), [("i2", "-9999"), ("u2", "0"), ("f4", "-3.40282e+38")])
def test_no_data_is_left_out_and_stays_no_data(deblur_file, dtype, text):
    pixels, hole = counts(18, 23), np.tri(18, 23, -12, bool)
    nodata = np.finfo("f4").min if dtype == "f4" else int(text)
    tags = [(42113, "s", 0, text, True), (33550, "d", 3, (30.0, 30.0, 0.0), True)]
    tifffile.imwrite("in.tif", np.where(hole, nodata, 1.0 * pixels).astype(dtype), extratags=tags)
    deblur_file("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert_same(file.asarray()[~hole], restored(np.where(hole, np.nan, pixels))[~hole])
        assert np.all(file.asarray()[hole] == np.float32(file.pages.first.tags[42113].value))
        assert file.pages.first.tags[33550].value == (30, 30, 0)


@pytest.mark.parametrize("spacing", [(200, 0.1, 0.1), (2e-4, 0.1, 0.1), (0.2, 100, 0.1), (0.2, 0.1, 100), (1e-4, 0.1)])
def test_a_step_in_another_unit_is_refused(spacing):
    with pytest.raises(ValueError, match="same unit"):
        gallery.microscope(1.4, 0.52, spacing, index=1.515)


@pytest.mark.parametrize(("aperture", "step"), [(1.4, 0.02), (1.4, 10), (0.1, 0.5), (0.1, 200)])
def test_fine_and_coarse_steps_in_depth_are_accepted(aperture, step):
    assert gallery.microscope(aperture, 0.52, (step, 0.2, 0.2), index=1.515, shape=(3, 5, 5)).sum() == pytest.approx(1)


def test_a_microscopes_psf_is_no_larger_than_the_stack_can_use(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", counts(4, 9, 11))
    run("psf in.npy microscope:1.2,0.5,index=1.33,spacing=0.3x0.1x0.1 -o psf.npy")
    whole = gallery.microscope(1.2, 0.5, (0.3, 0.1, 0.1), index=1.33)
    part = whole[
        tuple(slice(size // 2 - n + 1, size // 2 + n) for size, n in zip(whole.shape, (4, 9, 11), strict=True))
    ]
    assert_same(np.load("psf.npy"), part / part.sum(), 1e-3)


@pytest.mark.parametrize("name", ["psf.tif", "psf.ome.tif"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "ZCYX"])
def test_a_written_psf_states_its_voxel_size(run, tmp_path, monkeypatch, axes, name):
    monkeypatch.chdir(tmp_path)
    beads = np.zeros([{"Z": 15, "C": 2}.get(axis, 60) for axis in axes], "f4")
    beads[(*[7] * ("Z" in axes), ..., slice(15, None, 30), slice(15, None, 30))] = 1e5
    beads = ndimage.gaussian_filter(beads, [1.2 * (axis != "C") for axis in axes])
    beads += np.random.default_rng(0).normal(10, 1, beads.shape)
    tifffile.imwrite(
        "in.tif", beads, imagej=True, resolution=(8, 10), metadata={"axes": axes, "unit": "um", "spacing": 0.3}
    )
    run(f"psf in.tif points -o {name}")
    sizes = {axis: size for axis, size in {"Z": 0.3, "Y": 0.1, "X": 0.125}.items() if axis in axes}
    assert {axis: read(name).spacing[axis] for axis in sizes} == pytest.approx(sizes)


def test_a_psf_whose_file_states_the_wrong_unit_is_refused(deblur_file):
    for name, pixels, unit in ("in.tif", counts(19, 23), "um"), ("psf.tif", np.float32(PSF), "nm"):
        tifffile.imwrite(name, pixels, imagej=True, resolution=(10, 10), metadata={"unit": unit})
    deblur_file("in.tif", psf="psf.tif", refused="wrong unit")
    assert_same(deblur_file("in.tif", psf="psf.tif", more="--psf-scale off"), restored(counts(19, 23)))


def test_a_microscopes_wings_are_no_pedestal(deblur_file):
    stack = counts(3, 20, 22)
    np.save("in.npy", stack)
    result = deblur_file("in.npy", psf="microscope:1.4,0.52,index=1.515,spacing=1x0.065x0.065,shape=5x21x21")
    psf = gallery.microscope(1.4, 0.52, (1, 0.065, 0.065), index=1.515, shape=(5, 21, 21))
    assert_same(result, restored(stack, psf, repair=False))
