"""NumPy's files."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from kronprec._util.checks import Shape
from kronprec.imaging.io.picture import Picture, check_size, select, subarrays


def read_npy(path: Path, name: str | None) -> Picture:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise ValueError("it holds pickled Python objects, which are never loaded; save a numeric array")
        check_size(shape)
        file.seek(0)
        pixels = np.load(file, allow_pickle=False)
        magic = np.lib.format.MAGIC_PREFIX
        if file.read(len(magic)) == magic:
            raise ValueError("it holds several arrays, saved one after another; stack them, or save them as .npz")
    return Picture(pixels)


def read_npz(path: Path, name: str | None) -> Picture:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        headers = {member.removesuffix(".npy"): _header(archive.open(member)) for member in members}
        name = select({key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "biufc"}, name)
        check_size(headers[name][0])
        return Picture(np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False))


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def write_npy(file: IO[bytes], picture: Picture) -> None:
    pixels = picture.pixels
    header = {"descr": pixels.dtype.str, "fortran_order": False, "shape": pixels.shape}
    np.lib.format.write_array_header_1_0(file, header)
    plane_axes = 3 if picture.axes.endswith("S") else 2
    for plane in subarrays(pixels, min(len(pixels.shape), plane_axes)):
        file.write(plane.tobytes())


def write_npz(file: IO[bytes], picture: Picture) -> None:
    with zipfile.ZipFile(file, "w") as archive, archive.open("restored.npy", "w", force_zip64=True) as member:
        write_npy(member, picture)
