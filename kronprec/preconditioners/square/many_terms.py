"""Approximate inverses of a square Kronecker sum K with too many terms for an exact one."""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import flatten
from kronprec.operators.contraction import weighted_diagonal
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, Term, by_axis, dense, in_basis, is_diagonal, kron_apply, outer, total
from kronprec.preconditioners.fast_diagonalization import PencilAxis, fit_bases
from kronprec.preconditioners.square.equations import is_symmetric
from kronprec.solvers.cg import conjugate_gradients

#: The order of the corner. A larger one saves iterations, and its inverse costs the cube of it.
_CORNER = 1024
#: So many terms rank the columns for the corner, at a cost that grows as the square of their number.
_RANKING_TERMS = 6
#: An entry below this share of the greatest is lost in rounding.
_ROUNDING = 1e-14
#: A slice is shifted by this share of its greatest entry, so that one that is semidefinite but for rounding factors.
_SHIFT = 1e-13
#: Each candidate is tried for so many steps of CG. More would choose better, and take longer.
_TRIAL_STEPS = 6
#: If the first cuts the residual to this share, the second is not worth its set-up.
_GOOD = 0.05
#: The scaling is tried only if K's diagonal varies by more than this factor.
_VARYING = 2


def many_term_inverse(terms: list[Term], column_scales: NDArray | float) -> "ScaledInverse | CornerInverse":
    """Return the inverse that does better on a random vector. A scaling needs a symmetric K whose diagonal varies.

    The terms' columns have been multiplied by `column_scales`.
    """
    diagonal = _diagonal(terms)
    K = KroneckerSum.adopt(terms)
    constant = np.ones((1, *K.dims)) / column_scales
    if np.all(np.abs(K.apply(constant)) <= _ROUNDING * np.abs(diagonal * constant)):
        raise np.linalg.LinAlgError("K takes a constant to zero")  # Neither basis need hold that null vector.
    symmetric = all(is_symmetric(A) for term in terms for A in term)
    if not (symmetric and diagonal.min() > 0 and diagonal.max() > _VARYING * diagonal.min()):
        return CornerInverse(terms)
    scaled = ScaledInverse(terms)
    left = _trial(K, scaled)
    if left < _GOOD:
        return scaled
    cornered = CornerInverse(terms)
    return scaled if left < _trial(K, cornered) else cornered


def _trial(K: KroneckerSum, inverse: "ScaledInverse | CornerInverse") -> float:
    """Return the share of a random residual that is left."""
    residual = generator().standard_normal((1, *K.dims))
    first = norm(residual)
    steps = conjugate_gradients(lambda D: (K.apply(D), None), lambda R: inverse.solve(R, False), residual, 0.0)
    for _ in itertools.islice(steps, _TRIAL_STEPS):
        pass
    return norm(residual) / first


def _diagonal(terms: Sequence[Term]) -> NDArray:
    return np.asarray(sum(outer([A.diagonal() for A in term]) for term in terms))


def _rotated(terms: list[Term], bases: list[NDArray]) -> list[Term]:
    return [tuple(V.T @ A for V, A in zip(bases, term, strict=True)) for term in in_basis(terms, bases)]


class ScaledInverse:
    """For diffusion with a varying coefficient: the inverse for a constant one, scaled to K's diagonal on both sides.

    That is the change of variables of Concus and Golub (1973).
    """

    def __init__(self, terms: list[Term]) -> None:
        traces = np.array([[A.diagonal().sum() for A in term] for term in terms])
        self.bases = []
        for axis, factors in enumerate(by_axis(terms)):
            # A diagonal factor is only a coefficient of another axis's derivative.
            coupling = [not is_diagonal(A) for A in factors]
            other_traces = np.delete(traces, axis, axis=1).prod(axis=1)
            mean = TermAxis(factors).slice(coupling * other_traces)
            roots = np.sqrt(np.abs(mean.diagonal()))
            roots[roots == 0] = 1
            self.bases.append(np.linalg.eigh(mean / np.outer(roots, roots)).eigenvectors)
        self.diagonal = np.abs(_diagonal(_rotated(terms, self.bases)))
        self.diagonal = np.maximum(self.diagonal, _ROUNDING * self.diagonal.max())
        self.scales = np.sqrt(kron_apply([V**2 for V in self.bases], self.diagonal) / _diagonal(terms))
        self.how = f"the eigenvectors of each axis's mean over {len(terms)} terms, scaled to K's diagonal"

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        Y = kron_apply([V.T for V in self.bases], self.scales * X)
        return self.scales * kron_apply(self.bases, Y / self.diagonal)


class CornerInverse:
    """Fast diagonalisation of K itself: K's true diagonal in that basis, and a corner on the most coupled columns."""

    def __init__(self, terms: list[Term]) -> None:
        trace = sum(np.prod([A.diagonal().sum() for A in term]) for term in terms)
        sign = np.sign(trace) or 1.0
        axes = [TermAxis(factors) for factors in by_axis([(sign * A, *rest) for A, *rest in terms])]
        fit_bases(axes, axes)
        if len(axes) > 2:  # In a volume the first axes were fitted against mostly cosines, so a second sweep pays.
            for axis in axes:
                fit_bases(axes, [axis])
        self.bases = [np.asarray(axis.basis) for axis in axes]
        rotated = _rotated(terms, self.bases)
        self.diagonal = _diagonal(rotated)

        self.columns = _most_coupled(rotated, self.diagonal)
        chosen = np.unravel_index(self.columns, self.diagonal.shape)
        block = np.zeros((len(self.columns),) * 2)
        for term in rotated:
            block += reduce(operator.imul, (A[i][:, i] for A, i in zip(term, chosen, strict=True)))
        self.inverse = np.linalg.inv(block)
        self.diagonal.flat[self.columns] = 1
        self.how = f"fast diagonalisation of {len(terms)} terms, with a dense corner of order {len(self.columns)}"

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        Y = flatten(kron_apply([V.T for V in self.bases], X)) / self.diagonal.ravel()
        Y[:, self.columns] = Y[:, self.columns] @ (self.inverse if adjoint else self.inverse.T)
        return kron_apply(self.bases, Y.reshape(X.shape))


def _most_coupled(terms: list[Term], diagonal: NDArray) -> NDArray:
    """Return the columns with the largest norms off the `diagonal`, once K is scaled to ones on it."""
    sizes = np.abs(diagonal)
    scales = 1 / np.maximum(sizes, _ROUNDING * sizes.max(initial=1e-100))
    pairs = itertools.product(terms[:_RANKING_TERMS], repeat=2)
    squared_norms = scales * sum(weighted_diagonal(A, scales, B) for A, B in pairs)
    coupling = squared_norms - (scales * diagonal) ** 2
    # A column whose diagonal entry is lost in rounding cannot be divided by it, and so must be in the corner.
    vanishes = scales * sizes < 0.5
    return np.argsort(-np.where(vanishes, np.inf, coupling), axis=None)[:_CORNER]


class TermAxis(PencilAxis):
    """One axis of K itself, whose terms' factors are taken by their symmetric parts."""

    def __init__(self, factors: Sequence[Matrix]) -> None:
        super().__init__([[(A + A.T) / 2 for A in factors]])

    def diagonals(self, basis: NDArray | None) -> NDArray:
        matrices = self.squares[0]
        return np.array([A.diagonal() if basis is None else np.einsum("ij,ij->j", basis, A @ basis) for A in matrices])

    def slice(self, coefficients: NDArray) -> NDArray:
        return total(c * dense(A) for c, A in zip(coefficients, self.squares[0], strict=True))

    def slices(self, coefficients: Sequence[NDArray]) -> Sequence[NDArray]:
        return list(map(self.slice, coefficients))

    def factor(self, mean_slice: NDArray) -> NDArray:
        """Raise `LinAlgError` for an indefinite slice. A shift that made it definite would give a poor basis."""
        mean_slice.flat[:: self.size + 1] += _SHIFT * mean_slice.diagonal().max()
        return np.linalg.cholesky(mean_slice)

    def pencil_basis(self, others: Sequence[NDArray]) -> NDArray:
        try:
            return super().pencil_basis(others)
        except (np.linalg.LinAlgError, ValueError):  # No slice of an indefinite K need be definite.
            mean_coefficients = reduce(np.multiply, (grams.mean(axis=1) for grams in others))
            return np.linalg.eigh(self.slice(mean_coefficients)).eigenvectors
