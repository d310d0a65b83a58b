"""The exact inverse of a square Kronecker sum K with two independent factors on each axis at most."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.random import generator
from kronprec.operators.base import flatten
from kronprec.operators.products import (
    Matrix,
    Term,
    along,
    by_axis,
    dense,
    is_diagonal,
    kron_apply,
    outer,
    total,
    triangular_inverse,
)

#: Factors that differ by less than this share are the same.
_ROUNDING = 1e-12
#: A divisor G of this condition number loses so few digits that no other is tried.
_WELL_CONDITIONED = 100
#: Eigenvectors solve faster than a Schur form, but lose too many digits past this condition number for each row.
_MOST_EIGENVECTOR_CONDITION = 1e4
#: A faster form gives way to QZ past this backward error. A lower limit would take QZ's time for the last digits.
_BACKWARD_ERROR = 1e-12
#: LAPACK solves Sylvester's equation up to this order. It takes one entry at a time, so larger ones are split in halves
#: that are joined by matrix products. Smaller ones would cost more in calls.
_LEAF = 48


class Reduced(NamedTuple):
    """One axis whose factors are all ``αG + βF``, in bases with ``left G right = S`` and ``left F right = T``."""

    left: NDArray
    right: NDArray
    #: An upper triangle, or its diagonal if that is all.
    T: NDArray
    #: An upper triangle, or None for the identity.
    S: NDArray | None = None
    #: Whether the bases may be so ill-conditioned that the inverse must be checked.
    is_doubtful: bool = False


class Pencil(NamedTuple):
    """One axis's S and T, as in `Reduced`, ready for back substitution."""

    S: NDArray | None
    T: NDArray


class Quotient(NamedTuple):
    """One axis before it is reduced: G, F, G's inverse, and each factor's α and β."""

    G: NDArray
    F: NDArray
    inverse: NDArray
    coordinates: NDArray
    #: G's condition number.
    condition: float


class Triangular:
    """The exact inverse of K, in bases that make it diagonal or triangular.

    The first is fast diagonalisation (Lynch, Rice and Thomas, 1964). The second takes back substitution (Bartels and
    Stewart, 1972). Both divide each axis by one combination of its factors. The QZ algorithm needs no such division
    (Gardiner, Laub, Amato and Moler, 1992), and so is stable for any factors, but takes several times as long.
    """

    def __init__(self, pairs: Sequence[tuple[NDArray, NDArray]], by_qz: bool = False) -> None:
        """`pairs` holds each axis's `spanning_pair`."""
        self.dtype = np.result_type(*(matrices for matrices, _ in pairs))
        quotients = [_quotient(matrices, span.astype(self.dtype, copy=False), not by_qz) for matrices, span in pairs]
        terms = zip(*(each.coordinates for each in quotients), strict=True)
        #: The coefficient of each product of S or T along the axes.
        self.core = np.sum([outer(term) for term in terms], axis=0)
        #: Whether it is Sylvester's equation, which LAPACK solves in Schur's forms, real ones if K is real.
        self.sylvester = not by_qz and len(pairs) == 2 and abs(self.core[1, 1]) <= _ROUNDING * np.abs(self.core).max()
        if by_qz:
            self.axes = list(map(_generalized_schur, quotients))
        else:
            self.axes = [_diagonalized(each) or _triangularized(each, self.sylvester) for each in quotients]
        self.diagonal = None
        means = "generalised Schur forms (QZ)" if by_qz else "Schur forms"
        if all(axis.T.ndim == 1 for axis in self.axes):
            self.diagonal = kron_apply([np.vander(axis.T, 2, increasing=True) for axis in self.axes], self.core)
            means = "the eigenvectors"
        self.how = f"exact, by {means} of each axis"

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        """Apply K⁻¹ or its adjoint to a stack, which is real unless K is complex."""
        if adjoint:
            into_bases = [axis.right.conj().T for axis in self.axes]
            out_of_bases = [axis.left.conj().T for axis in self.axes]
        else:
            into_bases = [axis.left for axis in self.axes]
            out_of_bases = [axis.right for axis in self.axes]
        Y = kron_apply(into_bases, X)
        if self.diagonal is not None:
            Y = Y / (self.diagonal.conj() if adjoint else self.diagonal)
        else:
            Y = np.asarray(Y)  # SciPy's bare wrappers corrupt NumPy's reference counts if this conversion fails.
            pencils = [Pencil(axis.S, np.diag(axis.T) if axis.T.ndim == 1 else axis.T) for axis in self.axes]
            if adjoint:  # An adjoint triangle is upper again once its order is reversed.
                pencils = [Pencil(S if S is None else np.flip(S.conj().T), np.flip(T.conj().T)) for S, T in pencils]
                Y = np.array([np.flip(self._substitute(self.core.conj(), pencils, np.flip(y))) for y in Y])
            else:
                Y = np.array([self._substitute(self.core, pencils, y) for y in Y])
        Y = kron_apply(out_of_bases, Y)
        return Y if self.dtype.kind == "c" else Y.real

    def _substitute(self, core: NDArray, pencils: list[Pencil], Y: NDArray) -> NDArray:
        if not self.sylvester:
            by_columns = [
                Pencil(S if S is None else np.asfortranarray(S), np.array(T, complex, order="F")) for S, T in pencils
            ]
            return _substitute(core, by_columns, Y)
        A = core[0, 0] * np.eye(len(Y)) + core[1, 0] * pencils[0].T
        return _sylvester(A, core[0, 1] * pencils[1].T, Y)


def exact_inverse(terms: Sequence[Term]) -> Triangular | None:
    """Return the fastest form that is accurate; or None, if an axis has three independent factors."""
    pairs = [pair for pair in map(spanning_pair, by_axis(terms)) if pair]
    if len(pairs) < len(terms[0]):
        return None
    try:
        inverse = Triangular(pairs)
    except np.linalg.LinAlgError:
        return Triangular(pairs, by_qz=True)
    if any(axis.is_doubtful for axis in inverse.axes) and not _is_stable(inverse, terms):
        return Triangular(pairs, by_qz=True)
    return inverse


def _is_stable(inverse: Triangular, terms: Sequence[Term]) -> bool:
    """Tell whether a random solve leaves a residual that is small beside the terms' own products with x."""
    b = generator().standard_normal((1, *(A.shape[0] for A in terms[0])))
    with np.errstate(all="ignore"):
        x = inverse.solve(b, adjoint=False)
        residual = b - total(kron_apply(term, x) for term in terms)
        size = sum(math.prod(abs(A).sum(axis=0).max() for A in term) for term in terms)
        return bool(np.linalg.norm(residual) < _BACKWARD_ERROR * size * np.linalg.norm(x))


def spanning_pair(factors: Sequence[Matrix]) -> tuple[NDArray, NDArray] | None:
    """Return one axis's factors as an array, and two of them that span all the others, if there are such."""
    matrices = np.array([dense(A) for A in factors], np.result_type(np.float64, *(A.dtype for A in factors)))
    rest = flatten(matrices) / np.linalg.norm(matrices, axis=(1, 2)).clip(1e-300)[:, None]
    chosen = []
    for _ in range(2):
        sizes = np.linalg.norm(rest, axis=1)
        index = int(np.argmax(sizes))
        chosen.append(index)
        rest = rest - np.outer(rest @ rest[index].conj(), rest[index]) / max(sizes[index], _ROUNDING) ** 2
    if np.linalg.norm(rest, axis=1).max() < _ROUNDING:
        return matrices, matrices[chosen]
    return None


def is_symmetric(A: Matrix) -> bool:
    """Tell whether A is symmetric, or Hermitian if it is complex, but for rounding."""
    return bool(abs(A - A.conj().T).max() <= _ROUNDING * abs(A).max())


def _quotient(matrices: NDArray, span: NDArray, divide: bool) -> Quotient:
    """Write each of one axis's factors as ``αG + βF``, for orthogonal G and F in the `span`.

    With `divide`, G is chosen to be well conditioned, and is inverted.
    """
    span = span / np.linalg.norm(span, 1, axis=(1, 2)).clip(1e-300)[:, None, None]
    condition, inverse, G, F = _divisor(*span) if divide else (np.inf, np.empty(0), span[0], span[1])
    F = F - _share(F, G) * G
    F *= np.abs(F).max() >= _ROUNDING  # There may be only one factor.
    coordinates = [[_share(A, B) for B in (G, F)] for A in matrices]
    return Quotient(G, F, inverse, np.array(coordinates), condition)


def _share(A: NDArray, B: NDArray) -> complex:
    """Return the multiple of B that is nearest to A."""
    return np.vdot(B, A) / (np.vdot(B, B) or 1.0)


def _diagonalized(axis: Quotient) -> Reduced | None:
    """Return an axis with one factor or with a definite pencil, whose eigenvectors are safe to use."""
    if not axis.F.any():
        return Reduced(axis.inverse, np.eye(len(axis.G)), np.zeros(len(axis.G)))
    if not (is_symmetric(axis.G) and is_symmetric(axis.F)):
        return None
    try:
        root = triangular_inverse(np.linalg.cholesky(axis.G))
    except np.linalg.LinAlgError:
        return None
    values, Q = np.linalg.eigh(root @ axis.F @ root.conj().T)
    return Reduced(Q.conj().T @ root, root.conj().T @ Q, values, is_doubtful=axis.condition > _WELL_CONDITIONED)


def _triangularized(axis: Quotient, sylvester: bool) -> Reduced:
    """Return Schur's form. But for Sylvester's equation, eigenvectors solve faster, if they are well conditioned."""
    quotient = _divided(axis.inverse, axis.F)
    if not sylvester:
        values, V = np.linalg.eig(quotient)
        condition, V_inverse = _inverse(V)
        if condition < _MOST_EIGENVECTOR_CONDITION * len(V):
            return Reduced(V_inverse @ axis.inverse, V, values, is_doubtful=True)
    T, Q = linalg.schur(quotient, check_finite=False)
    if not sylvester and T.dtype.kind != "c":
        T, Q = linalg.rsf2csf(T, Q, check_finite=False)
    return Reduced(_divided(axis.inverse.T, Q.conj()).T, Q, T, is_doubtful=axis.condition > _WELL_CONDITIONED)


def _generalized_schur(axis: Quotient) -> Reduced:
    """Return two triangles, in unitary bases."""
    S, T, Q, Z = linalg.qz(axis.G, axis.F, output="complex", check_finite=False)
    return Reduced(Q.conj().T, Z, T, S)


def _divided(inverse: NDArray, A: NDArray) -> NDArray:
    """Return ``inverse @ A``. A needless product would leave NumPy's threads spinning against SciPy's."""
    if is_diagonal(inverse):
        return inverse.diagonal()[:, None] * A
    return inverse @ A


def _divisor(A: NDArray, B: NDArray) -> tuple[float, NDArray, NDArray, NDArray]:
    """Return the condition number and the inverse of a combination G with a positive trace, G, and another F."""
    positive = [C if C.trace().real >= 0 else -C for C in (A, B)]
    A, B = sorted(positive, key=np.count_nonzero)
    candidates = []
    # The last combination has an irrational ratio, so that it is hardly ever singular where the others are.
    for G, F in (A, B), (B, A), (A + B, B), (A - B / np.e, B):
        condition, inverse = _inverse(G)
        candidates.append((condition, inverse, G, F))
        if condition < _WELL_CONDITIONED:
            break
    condition, inverse, G, F = min(candidates, key=lambda candidate: candidate[0])
    if condition == np.inf:
        raise np.linalg.LinAlgError("every combination of an axis's factors is singular")
    return condition, inverse, G, F


def _inverse(A: NDArray) -> tuple[float, NDArray]:
    """Return the condition number in the 1-norm, and the inverse if that is finite."""
    try:
        inverse = np.diag(1 / A.diagonal()) if is_diagonal(A) and A.diagonal().all() else np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return np.inf, A
    condition = float(np.linalg.norm(A, 1) * np.linalg.norm(inverse, 1))
    return condition if np.isfinite(condition) else np.inf, inverse


def _sylvester(A: NDArray, B: NDArray, Y: NDArray) -> NDArray:
    """Solve ``AX + XBᵀ = Y`` in Schur's forms, by halves (Jonsson and Kågström, 2002)."""
    if len(A) < len(B):
        return _sylvester(B, A, Y.T).T
    if len(A) <= _LEAF:
        X, scale, _ = linalg.get_lapack_funcs("trsyl", (A, B, Y))(A, B.conj(), Y, tranb="C")
        return X / scale
    half = len(A) // 2
    if A[half, half - 1] != 0:  # A 2×2 block stays whole.
        half += 1
    last = _sylvester(A[half:, half:], B, Y[half:])
    first = _sylvester(A[:half, :half], B, Y[:half] - A[:half, half:] @ last)
    return np.vstack([first, last])


def _multiply(core: NDArray, pencils: list[Pencil], X: NDArray) -> NDArray:
    """Multiply by the sum of all products of S or T along the axes, whose coefficients are the `core`."""
    if not pencils:
        return core * X
    (S, T), *others = pencils
    product = _multiply(core[0], others, X)
    if S is not None:
        product = along(S, product, -len(pencils))
    if not core[1].any():
        return product
    return product + along(T, _multiply(core[1], others, X), -len(pencils))


def _substitute(core: NDArray, pencils: list[Pencil], Y: NDArray) -> NDArray:
    """Invert `_multiply` by back substitution, a slice of the first axis at a time."""
    (S, T), *others = pencils
    if not others:
        return _solve_line(core, S, T, Y)
    X = np.zeros(Y.shape, complex)
    rows = np.ascontiguousarray(T)
    for i in reversed(range(len(T))):
        rest = Y[i] - _multiply(core[1], others, np.tensordot(rows[i, i + 1 :], X[i + 1 :], 1))
        pivot = 1.0
        if S is not None:
            rest -= _multiply(core[0], others, np.tensordot(S[i, i + 1 :], X[i + 1 :], 1))
            pivot = S[i, i]
        X[i] = _substitute(pivot * core[0] + T[i, i] * core[1], others, rest)
    return X


def _solve_line(core: NDArray, S: NDArray | None, T: NDArray, y: NDArray) -> NDArray:
    """Solve with ``core[0] S + core[1] T``. If S is the identity, only T's diagonal need change."""
    if S is not None:
        return linalg.blas.ztrsv(core[0] * S + core[1] * T, y)
    if abs(core[1]) <= _ROUNDING**2 * abs(core[0]):
        return y / core[0]
    diagonal = T.diagonal().copy()
    np.fill_diagonal(T, diagonal + core[0] / core[1])
    x = linalg.blas.ztrsv(T, y / core[1])
    np.fill_diagonal(T, diagonal)
    return x
