"""MATLAB's containers, in its own format and in HDF5."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from kronprec.imaging.io.files import FileError, read

A, B = np.arange(12.0).reshape(3, 4), np.arange(30.0).reshape(6, 5)


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


def put(group, name, value):
    """Store a value as MATLAB 7.3 does."""

    def references(members):
        store = group.file.require_group("#refs#")
        places = [store.create_group(str(len(store))) for _ in members.flat]
        found = [put(place, "x", member).ref for place, member in zip(places, members.flat, strict=True)]
        return np.array(found, h5py.ref_dtype).reshape(members.shape).T

    if sp.issparse(value):
        item, kind = group.create_group(name), "double"
        item["data"], item["ir"], item["jc"], item.attrs["MATLAB_sparse"] = (
            value.data,
            value.indices,
            value.indptr,
            value.shape[0],
        )
    elif isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, member in value.items():
            put(item, key, member)
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.ones((60, 2), np.uint32)), "string"
    elif value.dtype.names:
        item, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            item[key] = references(value[key])
    elif value.dtype == object:
        item, kind = group.create_dataset(name, data=references(value)), "cell"
    else:
        parts = np.rec.fromarrays([value.real, value.imag], names="real,imag") if np.iscomplexobj(value) else value
        item, kind = group.create_dataset(name, data=parts.T), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


@pytest.fixture(params=["5", "7", "7.3"])
def save(request, tmp_path):
    def write(**variables):
        if request.param == "7.3":
            with h5py.File(tmp_path / "a.mat", "w") as file:
                for name, value in variables.items():
                    put(file, name, value)
        else:
            scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=request.param == "7")
        return str(tmp_path / "a.mat")

    return write


def test_members_are_named_as_in_matlab(save):
    runs = np.empty((1, 2), [("image", object)])
    runs["image"] = cell([[A, B]])
    path = save(run={"title": "x", "frames": cell([[A, "text"], [B, {"deep": 2 * A}]])}, runs=runs)
    named = {"run.frames{2}": B, "run.frames{2,1}": B, "run(1).frames{4}.deep": 2 * A, "runs(2).image": B}
    for name, expected in named.items():
        assert_array_equal(read(f"{path}:{name}").pixels, expected)
    with pytest.raises(FileError, match=r"run.frames\{1\} \(3×4\)"):
        read(f"{path}:run.frames{{3}}")


def test_a_cell_of_psfs_is_a_grid(save):
    assert_array_equal(read(f"{save(psfs=cell([[A, 2 * A, 3 * A], [-A, A, A]]))}:psfs").pixels[0, 2], 3 * A)


@pytest.mark.parametrize("image", [sp.csc_array(B), B + 1j, {"image": B}], ids=["sparse", "complex", "nested"])
def test_the_psf_beside_an_image_is_never_taken_for_it(save, image):
    with pytest.raises(FileError, match="several arrays"):
        read(save(b=image, psf=A))


def test_sparse_is_read_and_complex_is_refused(save):
    assert_array_equal(read(save(b=sp.csc_array(B), note="text", settings={"mask": A})).pixels, B)
    for variables in {"b": B + 1j}, {"run": {"b": B + 1j}}:
        with pytest.raises(FileError, match="complex"):
            read(save(**variables))


def test_an_object_beside_the_image_is_skipped(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def unnamed(kind, stored, count):
        return matrix(kind, element(5, struct.pack("<ii", 1, count)), element(1, b""), element(stored, bytes(96)))

    scipy.io.savemat(tmp_path / "a.mat", {"b": B})
    with open(tmp_path / "a.mat", "ab") as file:
        file.write(matrix(17, *(element(1, text) for text in (b"title", b"MCOS", b"string")), unnamed(13, 6, 24)))
        file.write(unnamed(9, 2, 96))
    assert_array_equal(read(str(tmp_path / "a.mat")).pixels, B)
