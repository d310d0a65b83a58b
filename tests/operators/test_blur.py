import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pylops.utils import dottest
from scipy import ndimage

import kronprec as kp
from kronprec._util import fourier as _fourier
from kronprec._util import threads as _threads
from kronprec.structure.differences import laplacian
from tests import oracles


@pytest.mark.parametrize("seed", range(16))
def test_operator_and_adjoint_match_the_dense_matrix(boundary, seed):
    psf, shape, center = oracles.random_geometry(seed)
    K, dense = kp.BlurOperator(psf, shape, boundary, center=center), oracles.blur_matrix(psf, shape, boundary, center)
    assert_allclose(K @ np.eye(K.shape[1]), dense, atol=1e-10)
    assert_allclose(K.H @ np.eye(K.shape[0]), dense.T, atol=1e-10)
    assert dottest(K, rtol=1e-8)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflexive", "reflect"), ("mirror", "mirror")]
)
@pytest.mark.parametrize("shape", [(9, 12), (13, 17)])
def test_default_centre_is_that_of_ndimage(rng, boundary, mode, shape):
    psf, image = rng.random((4, 7)), rng.random(shape)
    assert_allclose(kp.BlurOperator(psf, shape, boundary) @ image, ndimage.convolve(image, psf, mode=mode), rtol=1e-12)


@pytest.mark.parametrize("center", [None, (0, 0), (8, 2)])
def test_empty_border_and_single_row(rng, boundary, center):
    psf = np.pad(rng.random((3, 2)), [(4, 2), (1, 5)])
    for shape in (6, 5), (1, 7):
        K = kp.BlurOperator(psf, shape, boundary, center=center)
        dense = oracles.blur_matrix(psf, shape, boundary, center)
        assert_allclose(K @ np.eye(K.shape[1]), dense, atol=1e-12)
        assert_allclose(K.H @ np.eye(K.shape[0]), dense.T, atol=1e-12)
        assert_allclose(oracles.kron_sum(kp.decompose(K, rtol=0).factors), dense, atol=1e-12)


def test_crop_is_what_a_point_psf_sees(rng, boundary):
    psf = np.zeros((4, 5))
    psf[1, 3] = 1
    K = kp.BlurOperator(psf, (6, 7), boundary, center="peak")
    x = rng.random((*K.dims, 2))
    assert K.center == (1, 3)
    assert_allclose(K.crop(x), K @ x)
    assert_allclose(K.crop(x[..., 0].ravel()), K @ x[..., 0])


def test_awkward_arrays_are_ordinary_and_stay_unchanged(rng, boundary):
    psf = np.asfortranarray(rng.random((4, 6)).astype(">f8"))[:, ::2]
    K = kp.BlurOperator(psf, (8, 6), boundary)
    x = rng.random(K.dims)
    expected, original = oracles.blur(x, psf.astype(float), boundary), x.copy()
    x.flags.writeable = False
    psf[:] = 0
    assert_allclose(K @ x, expected)
    assert_allclose(K @ np.asfortranarray(x.astype(">f8")), expected)
    assert_array_equal(x, original)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"psf": [[1, np.nan]]}, ValueError, "psf.*NaN"),
        ({"psf": [[1, np.inf]]}, ValueError, "psf.*infinity"),
        ({"psf": np.zeros((0, 3))}, ValueError, "psf is empty"),
        ({"psf": np.zeros((3, 3))}, ValueError, "psf is all zero"),
        ({"psf": "gaussian"}, TypeError, "psf must be an array"),
        ({"psf": [1, 2]}, ValueError, "psf has 1 axes"),
        ({"center": (3, 0)}, ValueError, "center.*outside"),
        ({"center": (-1, 0)}, ValueError, "center.*outside"),
        ({"center": (1,)}, ValueError, "center.*one index"),
        ({"center": (1.5, 1)}, TypeError, "center.*whole"),
        ({"center": "middle"}, ValueError, "center.*peak"),
        ({"image_shape": (0, 4)}, ValueError, "image_shape"),
        ({"image_shape": (4.5, 4)}, TypeError, "image_shape"),
        ({"boundary": "reflect"}, ValueError, "boundary.*'antireflective'.*NumPy and SciPy"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        kp.BlurOperator(**{"psf": np.ones((3, 3)), "image_shape": (5, 6), **change})


@pytest.mark.parametrize("boundary", ["zero", "periodic", "reflexive", "mirror", "antireflective", "unknown"])
@pytest.mark.parametrize(("shape", "taps"), [((23, 30), (6, 5)), ((9, 12, 11), (4, 3, 5))])
def test_a_large_convolution_goes_by_blocks(rng, monkeypatch, boundary, shape, taps):
    K = kp.BlurOperator(np.pad(rng.random(taps), (0, 2)), shape, boundary, center=[1] * len(shape))
    matrix, x, y = K.tosparse(), rng.standard_normal((K.shape[1], 2)), rng.standard_normal(K.shape[0])
    calls, by_blocks = [], _fourier._by_blocks
    monkeypatch.setattr(_fourier, "_by_blocks", lambda *arguments: calls.append(1) or by_blocks(*arguments))
    monkeypatch.setattr(_fourier, "_UNCACHED", 1)
    monkeypatch.setattr(_threads, "_BLOCK", 100)
    np.testing.assert_allclose(K @ x, matrix @ x, atol=1e-11)
    np.testing.assert_allclose(K.H @ y, matrix.T @ y, atol=1e-11)
    assert len(calls) == 3


@pytest.mark.parametrize("shape", [(1, 500), (3, 23, 30), (2, 9, 12, 11), (40, 1, 7), (70, 2, 3)])
def test_the_laplacian_by_blocks(rng, monkeypatch, shape):
    monkeypatch.setattr(_threads, "_BLOCK", 50)
    X = rng.standard_normal(shape)
    np.testing.assert_allclose(laplacian(X), [-ndimage.laplace(x, mode="nearest") for x in X], atol=1e-12)
