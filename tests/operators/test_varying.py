import numpy as np
import pytest
from numpy.testing import assert_allclose
from pylops.signalprocessing import NonStationaryConvolve2D
from scipy import signal
from scipy.interpolate import RegularGridInterpolator

import kronprec as kp
from tests import oracles


def varying_matrix(psfs, shape, positions, boundary, center):
    """Spread each pixel of the padded image by its own interpolated PSF."""
    psf_shape = psfs.shape[2:]
    dims = oracles.input_shape(psf_shape, shape, boundary)
    extend = oracles.matrix_of(lambda x: oracles.pad(x, psf_shape, boundary, center), dims)
    padded = tuple(np.add(shape, psf_shape) - 1)
    pixels = np.array(list(np.ndindex(padded))) - psf_shape + 1 + center
    clipped = np.clip(pixels, [at[0] for at in positions], [at[-1] for at in positions])
    local_psfs = RegularGridInterpolator(positions, psfs)(clipped)
    units = np.eye(len(pixels)).reshape(-1, *padded)
    columns = [signal.convolve2d(unit, psf, "valid").ravel() for unit, psf in zip(units, local_psfs, strict=True)]
    return np.transpose(columns) @ extend


@pytest.mark.parametrize("positions", [([1, 4.5, 7], [2, 11]), ([0, 1, 2], [-3, 20])])
def test_operator_adjoint_and_terms_match_the_dense_matrix(rng, boundary, positions):
    psfs, shape, center = rng.random((3, 2, 4, 5)), (17, 13), (1, 3)
    K = kp.VaryingBlurOperator(psfs, shape, positions, boundary=boundary, center=center)
    dense = varying_matrix(psfs, shape, positions, boundary, center)
    assert_allclose(K @ np.eye(K.shape[1]), dense, atol=1e-12)
    assert_allclose(K.H @ np.eye(K.shape[0]), dense.T, atol=1e-12)
    S = kp.decompose(K, rtol=0)
    assert_allclose(oracles.kron_sum(S.factors), dense, atol=1e-10)
    assert_allclose(S.weights[:5], np.linalg.svd(oracles.rearranged(dense, K.dims, shape))[1][:5])


def test_agrees_with_pylops(rng):
    psfs, x, positions = rng.random((3, 4, 5, 7)), rng.random((30, 41)), ([4, 14, 24], [5, 15, 25, 35])
    K, peer = kp.VaryingBlurOperator(psfs, x.shape, positions), NonStationaryConvolve2D(x.shape, psfs, *positions)
    assert_allclose(K @ x, peer @ x, rtol=1e-12)
    assert_allclose(K.H @ x, peer.H @ x, rtol=1e-12)


@pytest.mark.parametrize("grid", [(1, 1, 1), (2, 3, 2)])
def test_equal_psfs_are_an_invariant_blur(rng, boundary, grid):
    psf = rng.random((2, 3, 4), dtype=np.float32)
    K = kp.VaryingBlurOperator(np.broadcast_to(psf, (*grid, *psf.shape)), (5, 7, 6), boundary=boundary)
    x = rng.random(K.dims, dtype=np.float32)
    assert (K @ x).dtype == np.float32
    assert_allclose(K @ x, oracles.blur(x, psf, boundary), atol=1e-4)


def test_default_positions_are_the_centres_of_equal_cells():
    rows, columns = kp.VaryingBlurOperator(np.ones((2, 3, 1, 1)), (10, 9)).positions
    assert_allclose(rows, [2, 7])
    assert_allclose(columns, [1, 4, 7])


@pytest.mark.parametrize(
    ("psfs", "positions", "message"),
    [
        (np.ones((3, 3)), None, "psfs has shape"),
        (np.ones((2, 2, 3, 3)), [[1, 2]], "positions must hold"),
        (np.ones((2, 2, 3, 3)), [[1, 2], [1, 2, 3]], r"positions\[1\] has shape"),
        (np.ones((2, 2, 3, 3)), [[2, 2], [1, 2]], "increasing"),
    ],
)
def test_bad_input(psfs, positions, message):
    with pytest.raises(ValueError, match=message):
        kp.VaryingBlurOperator(psfs, (8, 8), positions)
