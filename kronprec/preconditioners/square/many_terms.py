"""Approximate inverses of a square Kronecker sum K with too many terms for an exact one."""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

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

#: The corner's columns, and the terms that rank them. They were set by hand; the block inverts in 0.1 s.
_CORNER, _RANKING_TERMS = 1024, 6
#: An entry below this share of the greatest is lost in rounding.
_ROUNDING = 1e-14
#: Each candidate is tried for so many steps of CG. One that cuts the residual to this share needs no rival.
_TRIAL, _GOOD = 6, 0.05


def best_basis(terms: list[Term], column_scales: NDArray | float) -> "Scaled | Cornered":
    """Return the one that does better on a random vector. A scaling needs a symmetric K whose diagonal varies.

    The terms' columns have been multiplied by `column_scales`.
    """
    diagonal = _diagonal(terms)
    K = KroneckerSum.adopt(terms)
    constant = np.ones((1, *K.dims)) / column_scales
    if np.abs(K.apply(constant)).max() < _ROUNDING * np.abs(diagonal * constant).max():
        raise np.linalg.LinAlgError("K takes a constant to zero")  # Neither basis need hold that null vector.
    if not (all(is_symmetric(A) for term in terms for A in term) and 0 < 2 * diagonal.min() < diagonal.max()):
        return Cornered(terms)
    scaled = Scaled(terms)
    left = _trial(K, scaled)
    if left < _GOOD:
        return scaled
    cornered = Cornered(terms)
    return scaled if left < _trial(K, cornered) else cornered


def _trial(K: KroneckerSum, inverse: "Scaled | Cornered") -> float:
    """Return the share of a random residual that is left."""
    residual = generator().standard_normal((1, *K.dims))
    first = norm(residual)
    steps = conjugate_gradients(lambda D: (K.apply(D), None), lambda R: inverse.solve(R, False), residual, 0.0)
    for _ in itertools.islice(steps, _TRIAL):
        pass
    return norm(residual) / first


def _diagonal(terms: Sequence[Term]) -> NDArray:
    return np.asarray(sum(outer([A.diagonal() for A in term]) for term in terms))


def _rotated(terms: list[Term], bases: list[NDArray]) -> list[Term]:
    return [tuple(V.T @ A for V, A in zip(bases, term, strict=True)) for term in in_basis(terms, bases)]


class Scaled:
    """For diffusion with a varying coefficient: the inverse for an even one, scaled to K's diagonal on both sides.

    That is the change of variables of Concus and Golub (1973).
    """

    def __init__(self, terms: list[Term]) -> None:
        traces = np.array([[A.diagonal().sum() for A in term] for term in terms])
        self.bases = []
        for axis, factors in enumerate(by_axis(terms)):
            # A diagonal factor is only a coefficient of another axis's derivative.
            coupling = [not is_diagonal(A) for A in factors]
            mean = TermAxis(factors).slice(coupling * np.delete(traces, axis, axis=1).prod(axis=1))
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


class Cornered:
    """The pencil's basis for K itself, K's true diagonal there, and a corner of the most coupled."""

    def __init__(self, terms: list[Term]) -> None:
        sign = np.sign(sum(np.prod([A.diagonal().sum() for A in term]) for term in terms)) or 1.0
        axes = [TermAxis(factors) for factors in by_axis([(sign * A, *rest) for A, *rest in terms])]
        fit_bases(axes, axes)
        for axis in axes if len(axes) > 2 else ():  # A second sweep saved a third of the iterations in volumes.
            fit_bases(axes, [axis])
        self.bases = [np.asarray(axis.basis) for axis in axes]
        rotated = _rotated(terms, self.bases)
        self.diagonal: Any = _diagonal(rotated)
        # What a column holds besides its diagonal, once K is scaled to ones there.
        scales = 1 / np.maximum(np.abs(self.diagonal), _ROUNDING * np.abs(self.diagonal).max(initial=1e-100))
        pairs = itertools.product(rotated[:_RANKING_TERMS], repeat=2)
        coupled = scales * sum(weighted_diagonal(A, scales, B) for A, B in pairs) - (scales * self.diagonal) ** 2
        self.columns = np.argsort(-np.where(scales * np.abs(self.diagonal) < 0.5, np.inf, coupled), axis=None)[:_CORNER]
        chosen = np.unravel_index(self.columns, scales.shape)
        block = np.zeros((len(self.columns),) * 2)
        for term in rotated:
            block += reduce(operator.imul, (A[i][:, i] for A, i in zip(term, chosen, strict=True)))
        self.inverse = np.linalg.inv(block)
        self.diagonal.flat[self.columns] = 1
        self.how = (
            f"a corner of {len(self.columns)} in the pencil's basis for {len(terms)} terms, and the diagonal beyond"
        )

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        Y = flatten(kron_apply([V.T for V in self.bases], X)) / self.diagonal.ravel()
        Y[:, self.columns] = Y[:, self.columns] @ (self.inverse if adjoint else self.inverse.T)
        return kron_apply(self.bases, Y.reshape(X.shape))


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

    def pencil_basis(self, others: Sequence[NDArray]) -> NDArray:
        try:
            return super().pencil_basis(others)
        except (np.linalg.LinAlgError, ValueError):  # No slice of an indefinite K need be definite.
            return np.linalg.eigh(self.slice(reduce(np.multiply, (grams.mean(axis=1) for grams in others))))[1]
