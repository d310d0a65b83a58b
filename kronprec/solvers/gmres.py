"""GMRES for an inner system whose products are rounded, in the form of Walker and Zhou (1994).

That form keeps an orthonormal basis of the products, not of the vectors that were multiplied. So the caller may measure
the true residual now and then, and hand it back, without losing the basis. SciPy's would have to restart, which here
costs up to three times the steps.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.threads import norm

#: The basis grows by this many vectors at a time. More take fewer reallocations, and waste more memory.
_GROWTH = 16
#: A product is not trusted if its rounding error passes this fraction of the vector that was multiplied. A lower limit
#: gives up on single precision sooner, and a higher one lets GMRES stall.
_MOST_ROUNDING = 1e-4


class Gmres:
    """Solves ``(I + E) y = r`` for one r after another, in at most `most` products with E in all."""

    def __init__(self, E: Callable[[NDArray], NDArray], most: int) -> None:
        self.E = E
        self.most = most
        self.steps = 0
        #: Whether rounding has ended it.
        self.rounded = False
        #: The products are ``basisᵀ R``. Each is that of the basis vector before it, or of a residual in `starts`.
        self.basis = np.empty(0)
        self.R = np.zeros((0, 0))
        self.starts: dict[int, NDArray] = {}

    def reduce(self, residual: NDArray, goal: float) -> NDArray:
        """Return a y that leaves at most `goal` of this residual's norm, or else the best that it can find."""
        if not self.steps:
            self.basis = np.empty((0, len(residual)), residual.dtype)
        r = residual.copy()
        first = self.steps
        coefficients = self._orthogonalize(r).tolist()
        size = norm(r)
        while size > goal and self.steps < self.most and not self.rounded:
            if self.steps == first:
                self.starts[first] = r / size
            if self._extend():
                coefficients.append(float(self.basis[self.steps - 1] @ r))
                r -= coefficients[-1] * self.basis[self.steps - 1]
                size = norm(r)
        return self._combination(coefficients)

    def _extend(self) -> bool:
        """Take one more product, and tell whether it could be used."""
        count = self.steps
        start = self.starts.get(self.steps)
        if start is None:
            # The identity's part of a basis vector's product is known, and would only cancel.
            w = self.E(self.basis[count - 1])
            column = self._orthogonalize(w)
            column[count - 1] += 1
        else:
            w = start + self.E(start)
            column = self._orthogonalize(w)
        length = norm(w)
        rounding = np.finfo(w.dtype).eps * np.abs(column).max(initial=length)
        if not (length > 0 and rounding < _MOST_ROUNDING):
            self.rounded = True
            return False
        if count == len(self.basis):
            self.basis.resize(count + _GROWTH, len(w), refcheck=False)  # In place. No view of it is kept.
            self.R = np.pad(self.R, (0, _GROWTH))
        self.basis[count] = w / length
        self.R[:count, count] = column
        self.R[count, count] = length
        self.steps += 1
        return True

    def _orthogonalize(self, w: NDArray) -> NDArray:
        """Take the basis out of w by Gram–Schmidt, twice, and return w's coefficients in it."""
        basis = self.basis[: self.steps]
        total = np.zeros(self.steps)
        for _ in range(2):
            coefficients = basis @ w
            w -= coefficients @ basis
            total += coefficients
        return total

    def _combination(self, coefficients: list[float]) -> NDArray:
        count = self.steps
        y = np.zeros(self.basis.shape[-1], self.basis.dtype)
        weights = linalg.solve_triangular(self.R[:count, :count], coefficients).astype(y.dtype)
        for index, start in self.starts.items():
            if index < count:
                y += weights[index] * start
                weights[index] = 0
        return y + weights[1:] @ self.basis[: len(weights[1:])]
