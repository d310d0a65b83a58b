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

#: The basis grows by this many vectors at a time.
_GROWTH = 16
#: A product is not to be trusted if its rounding passes this share of the vector that was multiplied. On the edges of
#: 48 problems in single precision, GMRES always converged below that, and mostly failed above.
_MOST_ROUNDING = 1e-4


class Gmres:
    """Solves ``y + excess(y) = r`` for one r after another, in at most `most` products in all."""

    def __init__(self, excess: Callable[[NDArray], NDArray], most: int) -> None:
        self.excess = excess
        self.most = most
        self.steps = 0
        #: Whether rounding has ended it.
        self.rounded = False
        #: The products are ``basisᵀ R``. Each is that of the basis vector before it, or of a residual in `starts`.
        self.basis, self.R, self.starts = np.empty(0), np.zeros((0, 0)), dict[int, NDArray]()

    def reduce(self, residual: NDArray, goal: float) -> NDArray:
        """Return a y that leaves at most `goal` of this residual's norm, or else the best that it can find."""
        if not self.steps:
            self.basis = np.empty((0, len(residual)), residual.dtype)
        r = residual.copy()
        first = self.steps
        shares = self._orthogonalize(r).tolist()
        while (size := norm(r)) > goal and self.steps < self.most and not self.rounded:
            if self.steps == first:
                self.starts[first] = r / size
            if self._extend():
                shares.append(float(self.basis[self.steps - 1] @ r))
                r -= shares[-1] * self.basis[self.steps - 1]
        return self._combination(shares)

    def _extend(self) -> bool:
        """Take one more product, and tell whether it could be used."""
        count = self.steps
        start = self.starts.get(self.steps)
        # The identity's part of a basis vector is known, and would only cancel.
        w = self.excess(self.basis[count - 1]) if start is None else start + self.excess(start)
        column = self._orthogonalize(w)
        column[count - 1 :] += start is None
        length = norm(w)
        if not (length > 0 and np.finfo(w.dtype).eps * np.abs(column).max(initial=length) < _MOST_ROUNDING):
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
        """Take the basis out of w by Gram–Schmidt, twice, and return how much of each vector it held."""
        basis = self.basis[: self.steps]
        total = np.zeros(self.steps)
        for _ in range(2):
            shares = basis @ w
            w -= shares @ basis
            total += shares
        return total

    def _combination(self, shares: list[float]) -> NDArray:
        count = self.steps
        y = np.zeros(self.basis.shape[-1], self.basis.dtype)
        weights = linalg.solve_triangular(self.R[:count, :count], shares).astype(y.dtype)
        for index, start in self.starts.items():
            if index < count:
                y += weights[index] * start
                weights[index] = 0
        return y + weights[1:] @ self.basis[: len(weights[1:])]
