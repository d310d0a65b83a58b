"""The dense references agree with SciPy's convolution, which is too slow to make them all."""

import pytest
from numpy.testing import assert_allclose

from tests.oracles import blur, blur_matrix, input_shape, matrix_of, random_geometry


@pytest.mark.parametrize("seed", range(4))
def test_the_blur_matrix_is_that_of_a_padded_convolution(seed, boundary):
    psf, shape, center = random_geometry(seed)
    expected = matrix_of(lambda x: blur(x, psf, boundary, center), input_shape(psf.shape, shape, boundary))
    assert_allclose(blur_matrix(psf, shape, boundary, center), expected, atol=1e-12)
