"""MATLAB's files. Each array is named as MATLAB would index it: ``run.frames{2}``, or ``runs(3).image``."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.extras import require
from kronprec.imaging.io.picture import Picture, check_size, select

if TYPE_CHECKING:
    import h5py

_NUMBERS = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
#: Cells and structures are searched to this depth, which bounds the work on one that refers to itself.
_DEEPEST = 8
#: One with more members than this is passed over, as listing them would be slow.
_MOST_MEMBERS = 10_000
#: A variable as SciPy loads it.
_Array: TypeAlias = NDArray | sp.csc_array
_PSF = re.compile("psf|otf|kernel", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A numeric array; or, with no `load`, the shape of a cell or of an array of structures."""

    name: str
    shape: Shape
    load: Callable[[], _Array] | None = None


def read_mat(path: Path, name: str | None) -> Picture:
    with path.open("rb") as file:
        version = 2 if file.read(8) == b"\x89HDF\r\n\x1a\n" else scipy.io.matlab.matfile_version(file)[0]
        if version < 2:
            return _pick(list(_variables(file, version, name)), name)
    with require("h5py", "Reading MATLAB v7.3").File(path, "r") as root:
        return _pick(list(_hdf_members(root, "", 0)), name)


def _pick(entries: list[Entry], name: str | None) -> Picture:
    arrays = {entry.name: entry for entry in entries if entry.load}
    containers = {entry.name: entry.shape for entry in entries if not entry.load}
    if name is None:  # Settings in a structure are passed over for a larger image beside it, unless that is a PSF.
        sizes = {key: math.prod(entry.shape) for key, entry in arrays.items()}
        top = max((sizes[key] for key in arrays if key.isidentifier() and not _PSF.search(key)), default=0)
        arrays = {key: entry for key, entry in arrays.items() if key.isidentifier() or sizes[key] >= top}
    else:
        name = _with_linear_indices(name, containers)
    if name is not None and name in containers:
        members = [arrays.get(f"{name}{{{index + 1}}}") for index in range(math.prod(containers[name]))]
        if all(members) and len({member.shape for member in members if member}) == 1:  # a grid of PSFs
            stack = np.array([_loaded(member) for member in members if member])
            order = np.arange(len(stack)).reshape(containers[name], order="F")
            return Picture(stack[order])
    return Picture(_loaded(arrays[select({key: entry.shape for key, entry in arrays.items()}, name)]))


def _loaded(entry: Entry) -> NDArray:
    assert entry.load
    check_size(entry.shape)
    values = entry.load()
    return values if isinstance(values, np.ndarray) else values.toarray()


def _with_linear_indices(name: str, containers: dict[str, Shape]) -> str:
    """Return the name with each subscript such as ``{2,3}`` as one index, and without ``(1)`` on a lone structure."""
    done = ""
    for piece in re.split(r"([{(][\d, ]+[})])", name):
        subscripts = [int(at) - 1 for at in re.findall(r"\d+", piece)]
        shape = containers.get(done, ())
        if piece == "(1)" and not shape:
            continue
        fits = len(subscripts) == len(shape) and all(0 <= at < n for at, n in zip(subscripts, shape, strict=True))
        if piece[:1] in ("{", "(") and fits:
            piece = f"{piece[0]}{np.ravel_multi_index(subscripts, shape, order='F') + 1}{piece[-1]}"
        done += piece
    return done


def _variables(file: IO[bytes], version: int, wanted: str | None) -> Iterator[Entry]:
    """Yield the arrays of a file before v7.3. SciPy cannot list an object such as a string, so each is taken alone."""
    for key, part in scipy.io.matlab.varmats_from_mat(file) if version else [("", file)]:
        if version and (not key.isidentifier() or key == "None" or key.startswith("__")):
            continue
        try:
            listed = scipy.io.whosmat(part)
        except TypeError:  # An object has no shape.
            continue
        for name, shape, kind in listed:
            if kind in _NUMBERS or kind == "sparse":
                yield Entry(name, shape, partial(_load, part, name))
            elif kind in ("struct", "cell") and (wanted is None or re.split(r"[.{(]", wanted)[0] == name):
                yield from _members(name, *_load_twice(part, name), 0)


def _load_twice(file: IO[bytes], name: str) -> tuple[_Array, _Array]:
    """Load a variable as it is stored, and in MATLAB's own types, by which SciPy drops an imaginary part."""
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        stored = scipy.io.loadmat(file, variable_names=[name], mat_dtype=False, spmatrix=False)[name]
        typed = scipy.io.loadmat(file, variable_names=[name], mat_dtype=True, spmatrix=False)[name]
    return stored, typed


def _load(file: IO[bytes], name: str) -> _Array:
    return _value(*_load_twice(file, name))


def _value(stored: _Array, typed: _Array) -> _Array:
    return stored if stored.dtype.kind == "c" else typed


def _members(name: str, stored: _Array, typed: _Array, depth: int) -> Iterator[Entry]:
    if type(stored) is not np.ndarray and not sp.issparse(stored):  # an object or a function
        return
    if stored.dtype.kind in "biufc":
        yield Entry(name, stored.shape, lambda: _value(stored, typed))
    elif stored.dtype.hasobject and depth < _DEEPEST and stored.size <= _MOST_MEMBERS:
        fields = stored.dtype.names
        lone = stored.size == 1
        if not (fields and lone):
            yield Entry(name, stored.shape)
        for index, (one, other) in enumerate(zip(stored.ravel("F"), typed.ravel("F"), strict=True), start=1):
            if not fields:
                yield from _members(f"{name}{{{index}}}", one, other, depth + 1)
            element = name if lone else f"{name}({index})"
            for field in fields or ():
                yield from _members(f"{element}.{field}", one[field], other[field], depth + 1)


def _hdf_members(group: h5py.Group, name: str, depth: int) -> Iterator[Entry]:
    """Yield the arrays of a v7.3 file or of one of its structures. HDF5 has MATLAB's axes in reverse."""
    h5py = require("h5py", "Reading MATLAB v7.3")
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        if name and _holds_references(item) and "MATLAB_class" not in item.attrs:  # one field of an array of structures
            yield Entry(name, item.shape[::-1])
            for index, member in enumerate(item[()].flat, start=1):
                yield from _hdf_item(group.file[member], f"{name}({index}).{key}", depth + 1)
        else:
            yield from _hdf_item(item, f"{name}.{key}" if name else key, depth + 1)


def _holds_references(item: h5py.Group | h5py.Dataset) -> bool:
    return hasattr(item, "dtype") and item.dtype.kind == "O" and "ref" in (item.dtype.metadata or {})


def _hdf_item(item: h5py.Group | h5py.Dataset, name: str, depth: int) -> Iterator[Entry]:
    kind = item.attrs.get("MATLAB_class", "")
    if isinstance(kind, bytes):
        kind = kind.decode()
    if depth > _DEEPEST or item.attrs.get("MATLAB_empty") or kind not in {*_NUMBERS, "struct", "cell", ""}:
        return
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        yield Entry(name, shape, partial(_hdf_sparse, item, shape))
    elif not hasattr(item, "dtype"):
        yield from _hdf_members(item, name, depth)
    elif _holds_references(item) and item.size <= _MOST_MEMBERS:
        yield Entry(name, item.shape[::-1])
        for index, member in enumerate(item[()].flat, start=1):
            yield from _hdf_item(item.file[member], f"{name}{{{index}}}", depth + 1)
    elif item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"):
        yield Entry(name, item.shape[::-1], lambda: np.transpose(_numbers(item)))


def _hdf_sparse(group: h5py.Group, shape: tuple[int, int]) -> sp.csc_array:
    keys = ("data", "ir", "jc")
    if not all(key in group for key in keys):  # A matrix of zeros has no entries.
        return sp.csc_array(shape)
    return sp.csc_array(tuple(_numbers(group[key]) for key in keys), shape)


def _numbers(dataset: h5py.Dataset) -> NDArray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def write_mat(file: IO[bytes], picture: Picture) -> None:
    scipy.io.savemat(file, {"restored": np.asarray(picture.pixels)})
