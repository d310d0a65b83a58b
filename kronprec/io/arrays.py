"""NumPy and MATLAB files."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from kronprec._checks import Shape
from kronprec._extras import require
from kronprec.io.picture import Picture, check_size, select

_MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def read_npy(path: Path, name: str | None) -> Picture:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded; save a numeric array")
    check_size(shape)
    return Picture(np.load(path, allow_pickle=False))


def read_npz(path: Path, name: str | None) -> Picture:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        headers = {member.removesuffix(".npy"): _npy_header(archive.open(member)) for member in members}
        name = select({key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "biufc"}, name)
        return Picture(np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False))


def read_mat(path: Path, name: str | None) -> Picture:
    with path.open("rb") as file:
        if file.read(8) == b"\x89HDF\r\n\x1a\n" or scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_mat_73(path, name)
        variables = {key: shape for key, shape, kind in scipy.io.whosmat(file) if kind in _MATLAB_NUMBERS}
        name = select(variables, name)
        return Picture(scipy.io.loadmat(file, variable_names=[name], mat_dtype=True)[name])


def _read_mat_73(path: Path, name: str | None) -> Picture:
    """Read HDF5, where MATLAB's arrays have their axes reversed. A cell's members are named ``cell{1}`` and so on."""
    h5py = require("h5py", "Reading MATLAB v7.3")
    with h5py.File(path, "r") as file:
        found: dict[str, Any] = {}
        for key in file:
            item = file[key] if isinstance(file.get(key, getlink=True), h5py.HardLink) else None
            if isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) and item.size <= 10_000:
                found |= {f"{key}{{{index}}}": file[member] for index, member in enumerate(item[()].flat, start=1)}
            else:
                found[key] = item
        numeric = {
            key: item.shape[::-1]
            for key, item in found.items()
            if isinstance(item, h5py.Dataset)
            and item.dtype.kind in "biuf"
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
            and not item.attrs.get("MATLAB_empty")
        }
        return Picture(np.transpose(found[select(numeric, name)][()]))


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def write_npy(file: IO[bytes], picture: Picture) -> None:
    np.save(file, picture.pixels)


def write_npz(file: IO[bytes], picture: Picture) -> None:
    np.savez(file, restored=picture.pixels)


def write_mat(file: IO[bytes], picture: Picture) -> None:
    scipy.io.savemat(file, {"restored": picture.pixels})
