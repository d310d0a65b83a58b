"""Dense references built from NumPy and SciPy alone."""

from fractions import Fraction
from functools import reduce

import numpy as np
from scipy import ndimage, signal

PAD_MODES = {
    "zero": {"mode": "constant"},
    "periodic": {"mode": "wrap"},
    "reflexive": {"mode": "symmetric"},
    "mirror": {"mode": "reflect"},
    "antireflective": {"mode": "reflect", "reflect_type": "odd"},
}


def pad(image, psf_shape, boundary, center=None):
    if boundary == "unknown":
        return image
    center = center or [size // 2 for size in psf_shape]
    widths = [(size - 1 - middle, middle) for size, middle in zip(psf_shape, center, strict=True)]
    return np.pad(image, widths, **PAD_MODES[boundary])


def blur(image, psf, boundary, center=None):
    return signal.convolve(pad(image, psf.shape, boundary, center), psf, mode="valid", method="direct")


def matrix_of(function, dims):
    return np.array([function(unit.reshape(dims)).ravel() for unit in np.eye(np.prod(dims))]).T


def input_shape(psf_shape, shape, boundary):
    return tuple(np.add(shape, psf_shape) - 1) if boundary == "unknown" else shape


def blur_matrix(psf, shape, boundary, center=None):
    """The matrix of `blur`. Along each axis, a tap picks a run of the rows of a padded identity."""
    matrix, dims = psf, input_shape(psf.shape, shape, boundary)
    for axis, (taps, size) in enumerate(zip(psf.shape, shape, strict=True)):
        E = pad(np.eye(dims[axis]), (taps, 1), boundary, center and (center[axis], 0))
        matrix = np.tensordot(matrix, [E[start : start + size] for start in reversed(range(taps))], (0, 0))
    return matrix.transpose(*range(0, matrix.ndim, 2), *range(1, matrix.ndim, 2)).reshape(np.prod(shape), -1)


def kron_sum(factors):
    return sum(reduce(np.kron, [A.toarray() if hasattr(A, "toarray") else A for A in term]) for term in factors)


def rearranged(matrix, dims, dimsd):
    return matrix.reshape(*dimsd, *dims).transpose(0, 2, 1, 3).reshape(dimsd[0] * dims[0], -1)


def penalty(dims, regularizer):
    if regularizer == "identity":
        return np.eye(np.prod(dims))
    units = np.eye(np.prod(dims)).reshape(*dims, -1)
    D = np.vstack([np.diff(units, axis=axis).reshape(-1, np.prod(dims)) for axis in range(len(dims))])
    return D if regularizer == "gradient" else D.T @ D


def penalty_gram(x, regularizer):
    for _ in range(["identity", "gradient", "laplacian"].index(regularizer)):
        x = -ndimage.laplace(x, mode="nearest")
    return x


def normal_matrix(matrix, dims, damp, regularizer):
    L = penalty(dims, regularizer)
    return matrix.conj().T @ matrix + damp**2 * L.T @ L


def tikhonov(matrix, b, dims, damp, regularizer="identity"):
    return np.linalg.solve(normal_matrix(matrix, dims, damp, regularizer), matrix.conj().T @ b)


def random_geometry(seed):
    """A PSF, an image shape and a centre: one to three axes, with PSFs of any parity that may outgrow the image."""
    rng = np.random.default_rng(seed)
    ndim = [2, 2, 1, 3][seed % 4]
    shape = tuple(int(size) for size in rng.integers(2, [0, 30, 9, 5][ndim], ndim))
    psf = rng.random(rng.integers(1, [0, 40, 12, 6][ndim], ndim))
    return psf, shape, tuple(int(rng.integers(size)) for size in psf.shape)


def relative_error(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)


def rational(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def eliminate(matrix, rhs):
    """Gauss–Jordan on a positive definite matrix of fractions."""
    table = np.column_stack([matrix, rhs])
    for k in range(len(table)):
        table[k] = table[k] / table[k, k]
        for row in {*range(len(table))} - {k}:
            table[row] = table[row] - table[row, k] * table[k]
    return table[:, -1]


def exact_least_squares(matrix, b):
    """The solution in rational arithmetic, which no units can upset. A wide matrix gets that of least norm."""
    A, b = rational(matrix), rational(b)
    x = eliminate(A.T @ A, A.T @ b) if len(A) >= A.shape[1] else A.T @ eliminate(A @ A.T, b)
    return x.astype(float)


def refined_least_squares(matrix, b):
    """For a larger, sparse matrix: QR's solution, refined with exact residuals. lstsq's error grows as cond²·‖r‖."""
    R = np.linalg.qr(matrix, mode="r")
    rows, columns = np.nonzero(matrix)
    entries = rational(matrix[rows, columns])
    x = np.zeros(len(R))
    for _ in range(5):
        residual = rational(b)
        np.subtract.at(residual, rows, entries * rational(x)[columns])
        gradient = rational(np.zeros(len(x)))
        np.add.at(gradient, columns, entries * residual[rows])
        x += np.linalg.solve(R, np.linalg.solve(R.T, gradient.astype(float)))
    return x


def exact_non_negative(matrix, b):
    """Likewise with x ≥ 0, for full column rank, by Murty's rule: exchange the first variable that is infeasible."""
    A = rational(matrix)
    N, pull, free = A.T @ A, A.T @ rational(b), np.zeros(A.shape[1], bool)
    while True:
        x = np.zeros(len(N), object)
        x[free] = eliminate(N[np.ix_(free, free)], pull[free])
        wrong = np.flatnonzero(np.where(free, x, N @ x - pull) < 0)
        if not len(wrong):
            return x.astype(float)
        free[wrong[0]] ^= True
