"""Small scanners as dense matrices, and an operator that shows only its products."""

import numpy as np
import pylops


class Opaque(pylops.LinearOperator):
    """A matrix that counts its products."""

    def __init__(self, matrix, dims):
        super().__init__(dtype=matrix.dtype, dims=dims, dimsd=(len(matrix),))
        self.matrix = matrix
        self.products = 0

    def _matvec(self, x):
        self.products += 1
        return self.matrix @ x.astype(self.dtype)

    def _rmatvec(self, y):
        self.products += 1
        return (y.astype(self.dtype).conj() @ self.matrix).conj()


def centred_pixels(dims):
    return np.indices(dims).reshape(len(dims), -1) - (np.array(dims)[:, None] - 1) / 2


def projections(dims, angles):
    """Parallel rays through an image: each pixel is shared between the two nearest detectors."""
    rows, columns = centred_pixels(dims)
    detectors = np.arange(-0.75 * max(dims), 0.75 * max(dims))[:, None]
    return np.vstack([(1 - np.abs(rows * np.cos(a) + columns * np.sin(a) - detectors)).clip(0) for a in angles])


def fourier_samples(dims, count, rng):
    """The exact Fourier transform at random frequencies, which crowd towards zero as radial ones do."""
    directions = rng.standard_normal((count, len(dims)))
    radii = np.pi * rng.random((count, 1)) ** (2 if len(dims) == 1 else 1.3)
    frequencies = radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.exp(-1j * frequencies @ centred_pixels(dims)) / np.sqrt(count)
