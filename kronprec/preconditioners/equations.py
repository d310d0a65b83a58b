"""Inverses of a square Kronecker sum K from a basis for each axis. Each `solve` takes a stack of images."""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._operator import flatten
from kronprec.kronecker.contraction import weighted_diagonal
from kronprec.kronecker.products import (
    Matrix,
    Term,
    along,
    by_axis,
    dense,
    in_basis,
    kron_apply,
    outer,
    triangular_inverse,
)
from kronprec.preconditioners.pencil import PencilAxis, fit_bases

#: Factors that differ by less than this share are the same.
_ROUNDING = 1e-12
#: A divisor of this condition number is not worth improving on. Eigenvectors past the second cost too many digits.
_WELL_CONDITIONED, _MOST_SKEW = 100, 1e4
#: The corner's columns, and the terms that rank them. They were set by hand; the block inverts in 0.1 s.
_CORNER, _RANKING_TERMS = 1024, 6


class Reduced(NamedTuple):
    """One axis whose factors are all ``αG + βF``, in bases with ``left G right = I`` and ``left F right = T``."""

    left: NDArray
    right: NDArray
    #: An upper triangle, or its diagonal if that is all.
    T: NDArray


class Triangular:
    """The exact inverse where each axis has two independent factors at most, as in Sylvester's equation.

    It divides by the eigenvalues (Lynch, Rice and Thomas, 1964) if that is stable, and otherwise substitutes in Schur's
    forms (Bartels and Stewart, 1972).
    """

    def __init__(self, pairs: Sequence[tuple[NDArray, NDArray]]) -> None:
        """`pairs` holds each axis's `pair`."""
        self.axes, coordinates = zip(*(_reduce(*each) for each in pairs), strict=True)
        #: The coefficient of each product of I or T along the axes.
        self.core = np.sum([outer(term) for term in zip(*coordinates, strict=True)], axis=0)
        self.diagonal = None
        if all(axis.T.ndim == 1 for axis in self.axes):
            self.diagonal = kron_apply([np.vander(axis.T, 2, increasing=True) for axis in self.axes], self.core)
        self.how = f"exact, by {'Schur forms' if self.diagonal is None else 'the eigenvectors'} of each axis"

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        sides = [
            (axis.right.conj().T, axis.left.conj().T) if adjoint else (axis.left, axis.right) for axis in self.axes
        ]
        Y = kron_apply([first for first, _ in sides], X)
        if self.diagonal is not None:
            Y = Y / (self.diagonal.conj() if adjoint else self.diagonal)
        else:
            # An adjoint triangle is upper again once its order is reversed.
            order = (slice(None, None, -1 if adjoint else 1),) * len(self.axes)
            triangles = [np.diag(axis.T) if axis.T.ndim == 1 else axis.T for axis in self.axes]
            triangles = [np.array(T.conj().T[::-1, ::-1] if adjoint else T, complex, order="F") for T in triangles]
            Y = np.array([_substitute(self.core, triangles, y[order])[order] for y in Y])
        return kron_apply([second for _, second in sides], Y).real


def pair(factors: Sequence[Matrix]) -> tuple[NDArray, NDArray] | None:
    """Return one axis's factors as an array, and two of them that span all the others, if there are such."""
    matrices = np.array([dense(A) for A in factors], np.float64)
    rest = flatten(matrices) / np.linalg.norm(matrices, axis=(1, 2)).clip(1e-300)[:, None]
    chosen = []
    for _ in range(2):
        chosen.append(index := int(np.argmax(sizes := np.linalg.norm(rest, axis=1))))
        rest = rest - np.outer(rest @ rest[index], rest[index]) / max(sizes[index], _ROUNDING) ** 2
    return (matrices, matrices[chosen]) if np.linalg.norm(rest, axis=1).max() < _ROUNDING else None


def is_symmetric(A: Matrix) -> bool:
    return bool(abs(A - A.T).max() <= _ROUNDING * abs(A).max())


def _reduce(matrices: NDArray, span: NDArray) -> tuple[Reduced, NDArray]:
    """Return an axis in its bases, and each factor's α and β."""
    span = span / np.linalg.norm(span, 1, axis=(1, 2)).clip(1e-300)[:, None, None]
    G, F, inverse = _divisor(*span)
    F = F - np.vdot(F, G) / np.vdot(G, G) * G
    if np.abs(F).max() < _ROUNDING:  # There is only one factor.
        shares = flatten(matrices) @ G.ravel() / np.vdot(G, G)
        return Reduced(inverse, np.eye(len(G)), np.zeros(len(G))), np.outer(shares, [1, 0])
    directions = flatten(np.array([G, F]))
    coordinates = np.linalg.solve(directions @ directions.T, directions @ flatten(matrices).T).T
    if is_symmetric(G) and is_symmetric(F):
        try:
            root = triangular_inverse(np.linalg.cholesky(G))
            values, Q = np.linalg.eigh(root @ F @ root.T)
            return Reduced(Q.T @ root, root.T @ Q, values), coordinates
        except np.linalg.LinAlgError:
            pass
    values, V = np.linalg.eig(quotient := inverse @ F)
    skew, undone = _inverse(V)
    if skew < _MOST_SKEW * len(V):
        return Reduced(undone @ inverse, V, values), coordinates
    T, Q = linalg.rsf2csf(*linalg.schur(quotient, check_finite=False), check_finite=False)
    return Reduced(Q.conj().T @ inverse, Q, T), coordinates


def _divisor(A: NDArray, B: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return a well-conditioned combination G with a positive trace, another F, and G's inverse."""
    A, B = sorted((C if C.trace() >= 0 else -C for C in (A, B)), key=np.count_nonzero)
    found = []
    for G, F in (A, B), (B, A), (A + B, B), (A - B / np.e, B):
        found.append((*_inverse(G), G, F))
        if found[-1][0] < _WELL_CONDITIONED:
            break
    condition, inverse, G, F = min(found, key=lambda each: each[0])
    if condition == np.inf:
        raise np.linalg.LinAlgError("every combination of an axis's factors is singular")
    return G, F, inverse


def _inverse(A: NDArray) -> tuple[float, NDArray]:
    """Return the condition number in the 1-norm, and the inverse if that is finite."""
    try:
        diagonal = np.count_nonzero(A) == np.count_nonzero(A.diagonal()) == len(A)
        inverse = np.diag(1 / A.diagonal()) if diagonal else np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return np.inf, A
    return float(np.nan_to_num(np.linalg.norm(A, 1) * np.linalg.norm(inverse, 1), nan=np.inf, posinf=np.inf)), inverse


def _multiply(core: NDArray, triangles: list[NDArray], X: NDArray) -> Any:
    if not triangles:
        return core * X
    plain = _multiply(core[0], triangles[1:], X)
    return (
        plain + along(triangles[0], _multiply(core[1], triangles[1:], X), -len(triangles)) if core[1].any() else plain
    )


def _substitute(core: NDArray, triangles: list[NDArray], Y: NDArray) -> NDArray:
    """Solve slice by slice along the first axis, from the last."""
    T, *others = triangles
    if not others:
        if abs(core[1]) <= _ROUNDING**2 * abs(core[0]):
            return Y / core[0]
        diagonal = T.diagonal().copy()
        np.fill_diagonal(T, diagonal + core[0] / core[1])
        x = linalg.blas.ztrsv(T, Y / core[1])
        np.fill_diagonal(T, diagonal)
        return x
    X, rows = np.zeros(Y.shape, complex), np.ascontiguousarray(T)
    for i in reversed(range(len(T))):
        known = np.tensordot(rows[i, i + 1 :], X[i + 1 :], 1)
        X[i] = _substitute(core[0] + T[i, i] * core[1], others, Y[i] - _multiply(core[1], others, known))
    return X


class Cornered:
    """For more terms: the pencil's basis for K itself, K's true diagonal there, and a corner of the most coupled."""

    def __init__(self, terms: list[Term]) -> None:
        sign = np.sign(sum(np.prod([A.diagonal().sum() for A in term]) for term in terms)) or 1.0
        axes = [TermAxis(factors) for factors in by_axis([(sign * A, *rest) for A, *rest in terms])]
        fit_bases(axes, axes)
        for axis in axes if len(axes) > 2 else ():  # A second sweep saved a third of the iterations in volumes.
            fit_bases(axes, [axis])
        self.bases = [np.asarray(axis.basis) for axis in axes]
        rotated = [
            tuple(V.T @ A for V, A in zip(self.bases, term, strict=True)) for term in in_basis(terms, self.bases)
        ]
        self.diagonal: Any = np.asarray(sum(outer([A.diagonal() for A in term]) for term in rotated))
        # What a column holds besides its diagonal, once K is scaled to ones there.
        scales = 1 / np.maximum(np.abs(self.diagonal), _ROUNDING * np.abs(self.diagonal).max(initial=1e-100))
        pairs = itertools.product(rotated[:_RANKING_TERMS], repeat=2)
        coupled = scales * sum(weighted_diagonal(A, scales, B) for A, B in pairs) - (scales * self.diagonal) ** 2
        self.columns = np.argsort(-np.where(scales * np.abs(self.diagonal) < 0.5, np.inf, coupled), axis=None)[:_CORNER]
        chosen = np.unravel_index(self.columns, scales.shape)
        block = sum(reduce(np.multiply, (A[i][:, i] for A, i in zip(term, chosen, strict=True))) for term in rotated)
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
        return sum(
            (c * dense(A) for c, A in zip(coefficients, self.squares[0], strict=True)), np.zeros((self.size,) * 2)
        )

    def pencil_basis(self, others: Sequence[NDArray]) -> NDArray:
        try:
            return super().pencil_basis(others)
        except (np.linalg.LinAlgError, ValueError):  # No slice of an indefinite K need be definite.
            return np.linalg.eigh(self.slice(reduce(np.multiply, (grams.mean(axis=1) for grams in others))))[1]
