"""Files are written by each format's own library, and read by ours."""

import gzip
import struct
import sys
import zlib

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image

from kronprec.imaging.io.files import FileError, read, replacing

PIXELS = np.random.default_rng(0).integers(0, 60_000, (30, 41)).astype(np.uint16)
COLOURS = np.random.default_rng(1).integers(0, 256, (30, 41, 4)).astype(np.uint8)


def save_mat_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_scaled_fits(path):
    unit = fits.PrimaryHDU(PIXELS.astype(np.float64))
    unit.scale("int32", bscale=0.5, bzero=100)
    unit.writeto(path)


def save_npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


WRITERS = {
    "a.npy": lambda path: np.save(path, PIXELS),
    "big-endian.NPY": lambda path: save_npy(path, np.asfortranarray(PIXELS.astype(">f8"))),
    "a.npz": lambda path: np.savez_compressed(path, image=PIXELS, exposure=3.0),
    "a.mat": lambda path: scipy.io.savemat(path, {"b": PIXELS, "center": [3, 4], "title": "a"}),
    "v73.mat": lambda path: save_mat_73(path, b=PIXELS),
    "a.tif": lambda path: tifffile.imwrite(path, PIXELS, byteorder=">"),
    "lzw.TIFF": lambda path: tifffile.imwrite(path, PIXELS.astype(np.float32), compression="lzw"),
    "a.png": lambda path: Image.fromarray(PIXELS).save(path),
    "a.fits": lambda path: fits.writeto(path, PIXELS),
    "a.fits.gz": lambda path: fits.writeto(path, PIXELS),
    "scaled.FIT": save_scaled_fits,
    "extension.fits": lambda path: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(PIXELS, name="SCI")]).writeto(path),
    "compressed.fits": lambda path: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(PIXELS)]).writeto(path),
}


@pytest.fixture(params=WRITERS)
def stored(request, tmp_path):
    WRITERS[request.param](tmp_path / request.param)
    return tmp_path / request.param


def test_every_format_gives_the_same_pixels(stored):
    assert_array_equal(read(str(stored)).pixels, PIXELS)


@pytest.mark.parametrize("share", [0, 0.02, 0.45])
def test_a_truncated_file_is_named(stored, share):
    stored.write_bytes(stored.read_bytes()[: int(share * stored.stat().st_size)])
    with pytest.raises(FileError, match=stored.name):
        read(str(stored))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", np.savez),
        ("a.mat", lambda path, **arrays: scipy.io.savemat(path, arrays)),
        ("v73.mat", save_mat_73),
        (
            "a.fits",
            lambda path, **arrays: fits.HDUList(
                [fits.PrimaryHDU(), *(fits.ImageHDU(a, name=n) for n, a in arrays.items())]
            ).writeto(path),
        ),
    ],
)
def test_several_arrays_are_listed_and_can_be_named(tmp_path, name, write):
    write(tmp_path / name, DATA=PIXELS, PSF=PIXELS[:3, :4])
    assert_array_equal(read(f"{tmp_path / name}:PSF").pixels, PIXELS[:3, :4])
    for suffix in "", ":absent":
        with pytest.raises(FileError, match=r"DATA \(30×41\), PSF \(3×4\)"):
            read(f"{tmp_path / name}{suffix}")


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_pickles_are_never_loaded(tmp_path, name):
    (np.save if name == "a.npy" else np.savez)(tmp_path / name, np.array([[{}, 1], [2, 3]], dtype=object))
    with pytest.raises(FileError, match=r"pickled|no numeric array"):
        read(str(tmp_path / name))


@pytest.mark.parametrize("append", [False, True])
def test_the_pages_of_a_tiff_are_a_stack(tmp_path, append):
    stack = np.stack([PIXELS, PIXELS // 2, PIXELS // 3, PIXELS // 4, PIXELS // 5])
    for part in stack if append else [stack]:
        tifffile.imwrite(tmp_path / "a.tif", part, append=append)
    picture = read(str(tmp_path / "a.tif"))
    assert_array_equal(picture.pixels, stack)
    assert picture.channel_axis is None


@pytest.mark.parametrize("name", ["a.png", "16.png", "a.tif"])
def test_alpha_is_kept_aside(tmp_path, name):
    pixels = COLOURS.astype(np.uint16) * 251 if name == "16.png" else COLOURS
    if name == "16.png":
        (tmp_path / name).write_bytes(imagecodecs.png_encode(pixels))
    else:
        Image.fromarray(pixels).save(tmp_path / name)
    picture = read(str(tmp_path / name))
    assert_array_equal(picture.pixels, pixels[..., :3])
    assert_array_equal(picture.alpha, pixels[..., 3])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_is_looked_up(tmp_path, name):
    image = Image.fromarray(COLOURS[..., :3]).quantize(16)
    image.save(tmp_path / name)
    assert_array_equal(read(str(tmp_path / name)).pixels, image.convert("RGB"))


def test_exif_orientation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(COLOURS[..., 0]).save(tmp_path / "a.JPG", exif=exif)
    assert_array_equal(read(str(tmp_path / "a.JPG")).pixels, np.rot90(Image.open(tmp_path / "a.JPG"), -1))


def claim_npy(path):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)})


def claim_png(path):
    Image.fromarray(COLOURS).save(path)
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 10**5, 10**5)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)


def claim_tiff(path):
    tifffile.imwrite(path, PIXELS, metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            file.pages[0].tags[tag].overwrite(10**5)


def claim_fits(path):
    header = fits.PrimaryHDU(PIXELS).header
    header["NAXIS1"] = header["NAXIS2"] = 10**5
    path.write_bytes(gzip.compress(header.tostring().encode()))  # Uncompressed, it would be refused as truncated.


def claim_mat(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("b", (10**5, 10**5), "f8", chunks=True)


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("a.npy", claim_npy),
        ("a.png", claim_png),
        ("a.tif", claim_tiff),
        ("a.fits.gz", claim_fits),
        ("a.mat", claim_mat),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, name, claim):
    claim(tmp_path / name)
    with pytest.raises(FileError, match="100000×100000 pixels, past the limit"):
        read(str(tmp_path / name))


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(FileError, match=r'a.tif: Reading TIFF needs tifffile.*pip install "kronprec\[images\]"'):
        read(str(tmp_path / "a.tif"))


@pytest.mark.parametrize(("failure", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, FileError)])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    path = tmp_path / "out.npy"
    path.write_bytes(b"old")

    def write():
        with replacing(path, force=True) as file:
            file.write(b"half")
            raise failure

    with pytest.raises(raised):
        write()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_no_array_that_may_be_the_data_is_passed_over(tmp_path):
    np.savez(tmp_path / "spectrum.npz", counts=np.ones(60), calibration=np.eye(3))
    with pytest.raises(FileError, match=r"several arrays: counts \(60\), calibration"):
        read(str(tmp_path / "spectrum.npz"))
    np.savez(tmp_path / "image.npz", image=np.ones((4, 6)), x=np.arange(6), edges=np.arange(7))
    assert read(str(tmp_path / "image.npz")).pixels.shape == (4, 6)
    with (tmp_path / "appended.npy").open("wb") as file:
        np.save(file, np.eye(3))
        np.save(file, np.eye(3))
    with pytest.raises(FileError, match="one after another"):
        read(str(tmp_path / "appended.npy"))


def test_a_boolean_image_is_written_with_true_as_white(deblur_file):
    np.save("in.npy", np.indices((16, 18))[1] > 8)
    deblur_file("in.npy", "out.png")
    assert read("out.png").pixels[:, -3:].mean() > 240


def test_an_unused_psf_and_a_dropped_alpha_channel_are_reported(deblur_file):
    Image.fromarray(np.full((12, 14, 2), 200, np.uint8)).save("in.png")
    deblur_file("in.png", psf="gaussian:1 --psf gaussian:1.5")
    assert "without its alpha" in deblur_file.printed.out
    assert "only the last of the 2 PSFs" in deblur_file.printed.err
