"""PNG, JPEG and TIFF as cameras and editors save them."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from kronprec.imaging.io.files import read
from tests.commands import DEEP, PSF, assert_same, colours, counts, restored

RGB = colours()
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def chunk(name, data):
    (chunks := PngImagePlugin.PngInfo()).add(name, data)
    return {"pnginfo": chunks}


def camera():
    exif = Image.Exif()
    exif[0x010F] = "A maker"
    exif[0x8769], exif[0x8825] = {0xA001: 1, 0x8827: 800}, {1: "N"}
    return exif.tobytes()


def in_srgb(pixels):
    value = pixels / 255
    light = restored(np.where(value <= 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4), channel_axis=2).clip(
        0
    )
    return 255 * np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def in_power(pixels, gamma):
    return 255 * restored((pixels / 255) ** gamma, channel_axis=2).clip(0) ** (1 / gamma)


@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.tif"])
@pytest.mark.parametrize("output", ["out.jpg", "out.png", "out.tif"])
def test_the_profile_exif_and_resolution_survive(deblur_file, source, output):
    Image.fromarray(RGB).save(source, icc_profile=PROFILE, exif=camera(), dpi=(240, 300))
    deblur_file(source, output)
    if output == "out.tif":  # Pillow cannot open RGB in floats.
        with tifffile.TiffFile(output) as file:
            page = file.pages.first
            icc, dpi, maker = page.tags[34675].value, page.resolution, page.tags[271].value
            speed, north = page.tags[34665].value["ISOSpeedRatings"], page.tags[34853].value["GPSLatitudeRef"]
    else:
        with Image.open(output) as image:
            icc, dpi, exif = image.info["icc_profile"], image.info["dpi"], image.getexif()
            maker, speed, north = exif[0x010F], exif.get_ifd(0x8769)[0x8827], exif.get_ifd(0x8825)[1]
    assert (icc, maker, speed, north) == (PROFILE, "A maker", 800, "N")
    assert dpi == pytest.approx((240, 300), abs=0.02)


@pytest.mark.parametrize("tags", [chunk(b"sRGB", b"\0"), {"icc_profile": PROFILE}, {"exif": camera()}])
def test_srgb_is_deblurred_in_linear_light_unless_overridden(deblur_file, tags):
    Image.fromarray(RGB).save("in.png", **tags)
    assert_same(deblur_file("in.png"), in_srgb(RGB))
    assert "linear light, from sRGB" in deblur_file.printed.out
    assert_same(deblur_file("in.png", more="--gamma 1"), restored(RGB, channel_axis=2))
    assert_same(deblur_file("in.png", more="--gamma 1.8"), in_power(RGB, 1.8))


def profile_with(curve):
    return bytes(128) + struct.pack(">I4sII", 1, b"gTRC", 144, len(curve)) + curve


@pytest.mark.parametrize(
    "tags",
    [
        chunk(b"gAMA", struct.pack(">I", 50_000)),
        {"icc_profile": profile_with(struct.pack(">4s4xIH", b"curv", 1, 512))},
        {"icc_profile": profile_with(struct.pack(">4s4xH2xi", b"para", 0, 2 << 16))},
        {"icc_profile": profile_with(struct.pack(">4s4xI256H", b"curv", 256, *(np.arange(256) ** 2)))},
    ],
)
def test_a_declared_gamma_is_undone(deblur_file, tags):
    Image.fromarray(RGB).save("in.png", **tags)
    assert_same(deblur_file("in.png"), in_power(RGB, 2), 1e-3)
    deblur_file("in.png", "out.png")
    assert read("out.png").curve.decode(np.array(0.5)) == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("name", "pixels"), [("in.png", RGB), ("in.png", counts(18, 23)), ("in.tif", RGB)])
def test_every_orientation_is_applied_once(deblur_file, orientation, name, pixels):
    image = Image.fromarray(pixels)
    image.getexif()[0x0112] = orientation
    image.save(name, exif=image.getexif())
    upright = np.asarray(ImageOps.exif_transpose(image))
    assert_array_equal(read(name).pixels, upright)
    if orientation > 4:  # These swap the axes, so the shape shows if the output would be turned again.
        deblur_file(name, "out.png")
        assert read("out.png").pixels.shape == upright.shape


@pytest.mark.parametrize("pixels", [RGB, RGB[..., 0], RGB * np.uint16(257)], ids=["colour", "grey", "deep"])
def test_a_transparent_colour_is_alpha_and_no_light(deblur_file, pixels):
    pixels, hole = pixels.copy(), np.tri(26, 33, -18, bool)
    pixels[hole] = 1
    content = imagecodecs.png_encode(pixels)
    with open("in.png", "wb") as file:
        file.write(content[:33])
        PngImagePlugin.putchunk(file, b"tRNS", b"\0\1" * pixels[0, 0].size)
        file.write(content[33:])
    deblur_file("in.png", "out.png")
    written = read("out.png")
    assert_array_equal(written.alpha == 0, hole)
    expected = restored(np.where(pixels == 1, np.nan, pixels), channel_axis=2 if pixels.ndim == 3 else None)
    assert_same(written.pixels[~hole], expected[~hole], 0.01)


def test_an_animation_keeps_its_frames(deblur_file):
    frames = np.array([RGB, RGB[::-1], RGB[:, ::-1], 255 - RGB])
    first, *rest = map(Image.fromarray, frames)
    first.save("in.png", save_all=True, append_images=rest, duration=[10, 20, 30, 40])
    expected = np.array([restored(frame, channel_axis=2) for frame in frames])
    assert_same(deblur_file("in.png"), expected)
    deblur_file("in.png", "out.png")
    assert_same(read("out.png").pixels, expected.clip(0, 255), 0.01)
    assert read("out.png").meta["durations"] == [10, 20, 30, 40]
    deblur_file("in.png", "out.jpg", refused="only one")


@pytest.mark.parametrize(("photometric", "count"), [("rgb", 3), ("rgb", 4), ("separated", 4)])
@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_colour_stays_colour(deblur_file, photometric, count, planar):
    pixels, axis, alpha = colours(count=count), 0 if planar == "separate" else 2, (photometric, count) == ("rgb", 4)
    tifffile.imwrite("in.tif", np.moveaxis(pixels, 2, axis), photometric=photometric, planarconfig=planar)
    deblur_file("in.tif", "out.tif")
    expected = restored(pixels, channel_axis=2)
    expected[..., 3:] = pixels[..., 3:] if alpha else expected[..., 3:]
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages.first.photometric.name.lower(), len(file.pages)) == (photometric, 1)
        assert_same(np.moveaxis(file.asarray(), axis, 2), expected)
    deblur_file("in.tif", "out.png")
    assert read("out.png").pixels.shape == RGB.shape


def test_a_cmyk_jpeg_stays_cmyk_where_it_can(deblur_file):
    Image.frombytes("CMYK", (33, 26), colours(count=4).tobytes()).save("in.jpg", quality=100)
    deblur_file("in.jpg", "out.jpg")
    with Image.open("in.jpg") as before, Image.open("out.jpg") as after:
        assert after.mode == "CMYK"
        assert_same(after, restored(np.asarray(before), channel_axis=2).clip(0, 255), 0.03)
        assert_same(deblur_file("in.jpg"), restored(np.asarray(before.convert("RGB")), channel_axis=2), 0.02)


def test_ycbcr_is_converted_and_lab_is_refused(deblur_file):
    Image.fromarray(RGB).convert("YCbCr").save("plain.tif")
    tifffile.imwrite("jpeg.tif", RGB, compression="jpeg", compressionargs={"level": 100}, subsampling=(1, 1))
    for name in "plain.tif", "jpeg.tif":
        assert_same(read(name).pixels, RGB, 0.02)
    tifffile.imwrite("lab.tif", RGB, photometric="cielab")
    deblur_file("lab.tif", refused="CIELAB")


def test_colours_are_not_depth_but_may_each_have_a_psf(deblur_file):
    Image.fromarray(RGB).save("in.png")
    deblur_file("in.png", psf=DEEP, refused="not depth")
    psfs = np.dstack([PSF, PSF**2, PSF[::-1]])
    assert_same(deblur_file("in.png", psf=psfs), restored(RGB, psfs, channel_axis=2))


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"), [(1e5, 0, "f8"), (1, 0, "f4"), (1, 0, "u2"), (99, 0, "i4"), (1, -9e3, "f8")]
)
@pytest.mark.parametrize("output", ["out.jpg", "out.png"])
def test_no_range_of_values_gives_a_blank(deblur_file, scale, offset, dtype, output):
    np.save("in.npy", (scale * 1.0 * counts(18, 23) + offset).astype(dtype))
    deblur_file("in.npy", output)
    assert np.corrcoef(read(output).pixels.ravel(), restored(counts(18, 23)).ravel())[0, 1] > 0.98
