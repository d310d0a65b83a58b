"""An optimised peer: CG on the normal equations with a padded circulant preconditioner.

It shares no code with kronprec. It caches the PSF's real transform, pads no further than it must, transforms no row
that is zero or cropped, works in place, and applies the preconditioner in single precision.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from benchmarks.cases import Case

#: γ below this share of its first value means convergence: a further step would underflow.
UNDERFLOW = 1e-60
#: The options of `numpy.pad` for each boundary condition.
PADDING = {
    "periodic": {"mode": "wrap"},
    "reflexive": {"mode": "symmetric"},
    "mirror": {"mode": "reflect"},
    "antireflective": {"mode": "reflect", "reflect_type": "odd"},
}


def iterates(case: Case, damp: float, shift: float | None = 0.0) -> Iterator[NDArray]:
    """Yield each iterate, in one array that is overwritten.

    The circulant is ``1 / (|H|² + damp² + shift)``. If `shift` is None there is none, and the iterates are CGLS's.
    """
    K = FourierBlur(case)
    weights = None
    if shift is not None:
        weights = 1 / (K.H.real**2 + K.H.imag**2 + damp**2 + shift)
        if case.boundary != "periodic":  # There the circulant is exact, and rounding it would cost iterations.
            weights = weights.astype(np.float32)
    s = np.ascontiguousarray(K.adjoint(case.b))
    x = np.zeros_like(s)
    d = np.zeros_like(s)
    gamma = 1.0
    first_gamma = None
    while True:
        z = s if weights is None else K.filter(s.astype(weights.dtype, copy=False), weights, s.shape)
        z = z.astype(np.float64, order="C")
        previous_gamma = gamma
        gamma = np.vdot(s, z)
        if first_gamma is None:
            first_gamma = gamma
        while gamma < UNDERFLOW * first_gamma:
            yield x
        d *= gamma / previous_gamma
        d += z
        q = damp**2 * d
        q += K.adjoint(K.forward(d))
        alpha = gamma / np.vdot(d, q)
        x += np.multiply(d, alpha, out=z)
        s -= np.multiply(q, alpha, out=q)
        yield x


class FourierBlur:
    """A 2-D blur and its adjoint."""

    def __init__(self, case: Case) -> None:
        psf = case.psf
        self.shape = case.b.shape
        taps = np.array(psf.shape)
        center = np.array(case.center or taps // 2)
        before = taps - 1 - center
        self.inputs = tuple(self.shape + taps - 1) if case.boundary == "unknown" else self.shape
        self.margins = []
        if case.boundary == "periodic":
            self.grid = self.shape
            origin = center
        else:
            extended = self.shape + (np.maximum(before, center) if case.boundary == "zero" else taps - 1)
            self.grid = (fft.next_fast_len(extended[0]), fft.next_fast_len(extended[1], real=True))
            origin = center if case.boundary == "zero" else taps - 1
            if case.boundary in PADDING:
                self.margins = [
                    _margins(*sizes, case.boundary) for sizes in zip(self.shape, before, center, strict=True)
                ]
                self.inputs = tuple(extended)
        indices = [(np.arange(n) - at) % size for n, at, size in zip(taps, origin, self.grid, strict=True)]
        wrapped = np.zeros(self.grid)
        wrapped[np.ix_(*indices)] = psf
        self.H = fft.rfft2(wrapped)
        self.conjugate = self.H.conj()

    def filter(self, X: NDArray, H: NDArray, shape: tuple[int, ...]) -> NDArray:
        Z = fft.fft(fft.rfft(X, self.grid[1]), self.grid[0], axis=0, overwrite_x=True)
        Z *= H
        return fft.irfft(fft.ifft(Z, axis=0, overwrite_x=True)[: shape[0]], self.grid[1])[:, : shape[1]]

    def forward(self, X: NDArray) -> NDArray:
        if self.margins:
            (top, bottom), (left, right) = self.margins
            X = np.vstack([top @ X[: top.shape[1]], X, bottom @ X[-bottom.shape[1] :]])
            X = np.hstack([X[:, : left.shape[1]] @ left.T, X, X[:, -right.shape[1] :] @ right.T])
        return self.filter(X, self.H, self.shape)

    def adjoint(self, Y: NDArray) -> NDArray:
        X = self.filter(Y, self.conjugate, self.inputs)
        for first, last in self.margins:
            inner = X[len(first) : len(X) - len(last)]
            inner[: first.shape[1]] += first.T @ X[: len(first)]
            inner[-last.shape[1] :] += last.T @ X[len(X) - len(last) :]
            X = inner.T
        return X


def _margins(size: int, before: int, after: int, boundary: str) -> tuple[NDArray, NDArray]:
    """Return the matrices that make each margin from the pixels next to it."""
    E = np.pad(np.eye(min(size, max(before, after) + 1)), [(before, after), (0, 0)], **PADDING[boundary])
    return E[:before], E[len(E) - after :]
