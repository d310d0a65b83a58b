"""The exact inverse of a square Kronecker sum K with two independent factors on each axis at most."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.threads import inner
from kronprec.operators.base import flatten
from kronprec.operators.products import Matrix, along, dense, is_diagonal, kron_apply, outer, triangular_inverse

#: Factors that differ by less than this share are the same.
_ROUNDING = 1e-12
#: A divisor G of this condition number loses so few digits that no other is tried.
_WELL_CONDITIONED = 100
#: Eigenvectors solve faster than a Schur form, but lose too many digits past this condition number for each row.
_MOST_EIGENVECTOR_CONDITION = 1e4
#: LAPACK solves Sylvester's equation up to this order. It takes one entry at a time, so larger ones are split in halves
#: that are joined by matrix products. Smaller ones would cost more in calls.
_LEAF = 48


class Reduced(NamedTuple):
    """One axis whose factors are all ``αG + βF``, in bases with ``left G right = I`` and ``left F right = T``."""

    left: NDArray
    right: NDArray
    #: An upper triangle, or its diagonal if that is all.
    T: NDArray


class Quotient(NamedTuple):
    """One axis before it is reduced: G, F, G's inverse, and each factor's α and β."""

    G: NDArray
    F: NDArray
    inverse: NDArray
    coordinates: NDArray


class Triangular:
    """The exact inverse of K, in bases that make it diagonal or triangular.

    The first is fast diagonalisation (Lynch, Rice and Thomas, 1964). The second takes back substitution (Bartels and
    Stewart, 1972).
    """

    def __init__(self, pairs: Sequence[tuple[NDArray, NDArray]]) -> None:
        """`pairs` holds each axis's `spanning_pair`."""
        quotients = [_quotient(*each) for each in pairs]
        terms = zip(*(each.coordinates for each in quotients), strict=True)
        #: The coefficient of each product of I or T along the axes.
        self.core = np.sum([outer(term) for term in terms], axis=0)
        #: Whether it is Sylvester's equation, which LAPACK solves in Schur's real forms.
        self.sylvester = len(pairs) == 2 and abs(self.core[1, 1]) <= _ROUNDING * np.abs(self.core).max()
        self.axes = [_diagonalized(each) or _triangularized(each, self.sylvester) for each in quotients]
        self.diagonal = None
        if all(axis.T.ndim == 1 for axis in self.axes):
            self.diagonal = kron_apply([np.vander(axis.T, 2, increasing=True) for axis in self.axes], self.core)
        means = "Schur forms" if self.diagonal is None else "the eigenvectors"
        self.how = f"exact, by {means} of each axis"

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        """Apply K⁻¹ or its adjoint to a real stack."""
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
            triangles = [np.diag(axis.T) if axis.T.ndim == 1 else axis.T for axis in self.axes]
            if adjoint:  # An adjoint triangle is upper again once its order is reversed.
                triangles = [T.conj().T[::-1, ::-1] for T in triangles]
                Y = np.array([np.flip(self._substitute(triangles, np.flip(y))) for y in Y])
            else:
                Y = np.array([self._substitute(triangles, y) for y in Y])
        return kron_apply(out_of_bases, Y).real

    def _substitute(self, triangles: list[NDArray], Y: NDArray) -> NDArray:
        if not self.sylvester:
            return _substitute(self.core, [np.array(T, complex, order="F") for T in triangles], Y)
        A = self.core[0, 0] * np.eye(len(Y)) + self.core[1, 0] * triangles[0]
        return _sylvester(A, self.core[0, 1] * triangles[1], Y)


def spanning_pair(factors: Sequence[Matrix]) -> tuple[NDArray, NDArray] | None:
    """Return one axis's factors as an array, and two of them that span all the others, if there are such."""
    matrices = np.array([dense(A) for A in factors], np.float64)
    rest = flatten(matrices) / np.linalg.norm(matrices, axis=(1, 2)).clip(1e-300)[:, None]
    chosen = []
    for _ in range(2):
        sizes = np.linalg.norm(rest, axis=1)
        index = int(np.argmax(sizes))
        chosen.append(index)
        rest = rest - np.outer(rest @ rest[index], rest[index]) / max(sizes[index], _ROUNDING) ** 2
    if np.linalg.norm(rest, axis=1).max() < _ROUNDING:
        return matrices, matrices[chosen]
    return None


def is_symmetric(A: Matrix) -> bool:
    """Tell whether A is symmetric, but for rounding."""
    return bool(abs(A - A.T).max() <= _ROUNDING * abs(A).max())


def _quotient(matrices: NDArray, span: NDArray) -> Quotient:
    """Write each of one axis's factors as ``αG + βF``, for orthogonal G and F in the `span`."""
    span = span / np.linalg.norm(span, 1, axis=(1, 2)).clip(1e-300)[:, None, None]
    G, F, inverse = _divisor(*span)
    F = F - inner(F, G) / inner(G, G) * G
    F *= np.abs(F).max() >= _ROUNDING  # There may be only one factor.
    coordinates = [[inner(A, B) / (inner(B, B) or 1.0) for B in (G, F)] for A in matrices]
    return Quotient(G, F, inverse, np.array(coordinates))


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
    values, Q = np.linalg.eigh(root @ axis.F @ root.T)
    return Reduced(Q.T @ root, root.T @ Q, values)


def _triangularized(axis: Quotient, real: bool) -> Reduced:
    """Return Schur's form. Unless that is to be `real`, eigenvectors solve faster, if they are well conditioned."""
    quotient = _divided(axis.inverse, axis.F)
    if not real:
        values, V = np.linalg.eig(quotient)
        condition, V_inverse = _inverse(V)
        if condition < _MOST_EIGENVECTOR_CONDITION * len(V):
            return Reduced(V_inverse @ axis.inverse, V, values)
    T, Q = linalg.schur(quotient, check_finite=False)
    if not real:
        T, Q = linalg.rsf2csf(T, Q, check_finite=False)
    return Reduced(_divided(axis.inverse.T, Q.conj()).T, Q, T)


def _divided(inverse: NDArray, A: NDArray) -> NDArray:
    """Return ``inverse @ A``. A needless product would leave NumPy's threads spinning against SciPy's."""
    if is_diagonal(inverse):
        return inverse.diagonal()[:, None] * A
    return inverse @ A


def _divisor(A: NDArray, B: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return a well-conditioned combination G with a positive trace, another F, and G's inverse."""
    positive = [C if C.trace() >= 0 else -C for C in (A, B)]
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
    return G, F, inverse


def _inverse(A: NDArray) -> tuple[float, NDArray]:
    """Return the condition number in the 1-norm, and the inverse if that is finite."""
    try:
        inverse = np.diag(1 / A.diagonal()) if is_diagonal(A) and A.diagonal().all() else np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return np.inf, A
    condition = float(np.linalg.norm(A, 1) * np.linalg.norm(inverse, 1))
    return condition if np.isfinite(condition) else np.inf, inverse


def _sylvester(A: NDArray, B: NDArray, Y: NDArray) -> NDArray:
    """Solve ``AX + XBᵀ = Y`` in Schur's real forms, by halves (Jonsson and Kågström, 2002)."""
    if len(A) < len(B):
        return _sylvester(B, A, Y.T).T
    if len(A) <= _LEAF:
        X, scale, _ = linalg.lapack.dtrsyl(A, B, Y, tranb="T")
        return X / scale
    half = len(A) // 2
    if A[half, half - 1] != 0:  # A 2×2 block stays whole.
        half += 1
    last = _sylvester(A[half:, half:], B, Y[half:])
    first = _sylvester(A[:half, :half], B, Y[:half] - A[:half, half:] @ last)
    return np.vstack([first, last])


def _multiply(core: NDArray, triangles: list[NDArray], X: NDArray) -> NDArray:
    """Multiply by the sum of all products of I or T along the axes, whose coefficients are the `core`."""
    if not triangles:
        return core * X
    plain = _multiply(core[0], triangles[1:], X)
    if not core[1].any():
        return plain
    return plain + along(triangles[0], _multiply(core[1], triangles[1:], X), -len(triangles))


def _substitute(core: NDArray, triangles: list[NDArray], Y: NDArray) -> NDArray:
    """Invert `_multiply` by back substitution, a slice of the first axis at a time."""
    T, *others = triangles
    if not others:
        if abs(core[1]) <= _ROUNDING**2 * abs(core[0]):
            return Y / core[0]
        diagonal = T.diagonal().copy()
        np.fill_diagonal(T, diagonal + core[0] / core[1])
        x = linalg.blas.ztrsv(T, Y / core[1])
        np.fill_diagonal(T, diagonal)
        return x
    X = np.zeros(Y.shape, complex)
    rows = np.ascontiguousarray(T)
    for i in reversed(range(len(T))):
        known = np.tensordot(rows[i, i + 1 :], X[i + 1 :], 1)
        X[i] = _substitute(core[0] + T[i, i] * core[1], others, Y[i] - _multiply(core[1], others, known))
    return X
