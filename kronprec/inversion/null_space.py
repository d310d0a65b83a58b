"""The directions that neither the data nor the penalty sees. Along them the minimiser is not unique.

They lie in L's null space, which for differences is a small product of polynomials, one family for each axis. Along an
axis that L does not couple it holds every vector, so there only the slice with the least data is searched. Any other
shows in an exact preconditioner, or in the solve's search for the least eigenvalue.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import nnls

from kronprec._util.bands import banded_qr, extents
from kronprec._util.checks import Shape
from kronprec._util.device_array import on_host
from kronprec._util.factors import solve_banded_triangle
from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.scaling import scaled, squared
from kronprec._util.threads import norm
from kronprec.inversion.restarts import run_pcgls
from kronprec.operators.base import flatten
from kronprec.operators.products import Matrix, Term, kron_apply
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.slopes import ignores_constants
from kronprec.solvers.extrapolation import BOUNDED_XTOL
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty

#: At most so many null vectors are sought along an axis, whose differences may span the second number of pixels.
_MOST_PER_AXIS = 6
_WIDEST = 64
#: A singular value below this share of the operator's norm is rounding.
_ROUNDING = 1e-13
#: L's null vectors are known only so well. So the data must see each of them by this share of the best seen one.
_UNSEEN = 1e-8
#: A null vector is purified by so many projections. Each leaves more than this of it, but once in a thousand times.
_PROJECTIONS = 3
_LEAST_COMPONENT = 1e-3
#: Where they take an iteration, each reaches this relative residual.
_PROJECTION_RTOL = 1e-6
#: K and L then take it to this share of their norms. A smooth mode that L holds at all costs more, up to 30 000 pixels.
_INVERSE_ROUNDING = 1e-9
#: The search holds this many copies of its vectors.
_COPIES = 4


def settled(problem: InverseProblem, result: Result, P: Preconditioner | None) -> Result:
    """Return the result with the x of least norm, or refuse data that is too sparse to fix the penalty's null space.

    A K that averages x, with weights of one sign, would fix it with more data, and the least norm would be a guess. A K
    that takes differences never could, and its user expects the least norm, as from ``lstsq``. P is the solve's own.
    """
    N = problem.N
    if result.reason == "callback" or problem.prior or not N.damp or N.penalty.floor:
        return result
    sparse_slice = _sparse_slice(problem)
    if result.reason != "rtol" or sparse_slice or _may_go_unnoticed(problem):
        free = _within(_penalty_null_space(N.penalty, sparse_slice), problem.used)
        unseen = _unseen(problem, free)
        if len(unseen):
            return _despite(unseen, problem, result, _cause(N, sparse_slice, len(free), len(unseen)))
    hidden = _hidden(problem, result, P) if problem.quadratic and N.penalty.name == "custom" else None
    if hidden is not None and _averages(N):
        index = ", ".join(map(str, np.unravel_index(np.abs(hidden).argmax(), N.dims)))
        _refuse(f"a function that costs no penalty, and is largest at x[{index}], can be added to x unseen")
    return result


def _despite(unseen: NDArray, problem: InverseProblem, result: Result, cause: str) -> Result:
    """Return the result although these rows can be added to x at no cost, or else refuse it."""
    if _averages(problem.N):
        may_be_pinned = problem.bounds and (result.reason == "maxiter" or _is_pinned(unseen, problem, result.x))
        return result if may_be_pinned else _refuse(cause)
    if not problem.quadratic:  # The least norm could lie outside the bounds.
        return result
    X = flatten(on_host(result.x))
    X = X - X @ unseen.conj().T @ unseen
    return replace(result, x=X.reshape(result.x.shape).astype(result.x.dtype))


def _cause(N: Normal, sparse_slice: dict[int, int], free: int, unseen: int) -> str:
    if not sparse_slice:
        return f"of the {free} functions that cost no penalty, {unseen} can be added to x unseen"
    index = ", ".join(str(sparse_slice.get(axis, ":")) for axis in range(len(N.dims)))
    return f"it does not tie x[{index}] to its neighbours, and too little of that slice is measured"


def _refuse(cause: str) -> NoReturn:
    raise ValueError(
        f"The data does not fix the regularizer's null space: {cause}. Measure more points, and not all on one line; "
        'or take differences of a lower order; or add a small multiple of "identity" to the regularizer.'
    )


def _averages(N: Normal) -> bool:
    level = N.K.apply_flat(np.ones((1, N.K.shape[1]))).real
    return abs(level.sum()) > (1 - _UNSEEN) * np.abs(level).sum() and not ignores_constants(N)


def _unseen(problem: InverseProblem, free: NDArray) -> NDArray:
    """Return the orthonormal combinations of these orthonormal rows that the data does not see."""
    if not len(free):
        return free
    K = problem.N.weighted(problem.weights).K
    images = K.apply_flat(free)
    size = norm(K.apply_flat(generator().standard_normal((1, K.shape[1])))) / math.sqrt(min(K.shape))
    return _null_combinations(images, max(_UNSEEN * norm(images), _ROUNDING * size)) @ free


def _within(rows: NDArray, used: NDArray | None) -> NDArray:
    """Return an orthonormal basis of what orthonormal rows span on the `used` unknowns alone."""
    if used is None or not len(rows):
        return rows
    _, values, Vh = np.linalg.svd(rows * used, full_matrices=False)
    return Vh[values > _UNSEEN]


def _is_pinned(unseen: NDArray, problem: InverseProblem, x: NDArray) -> bool:
    """Tell whether every combination of these rows leads from x out of the bounds.

    By Stiemke's theorem it does if the active bounds' normals span the rows, and cancel with positive multipliers.
    """
    x = x[0].real
    reach = BOUNDED_XTOL * problem.variation(x) / math.sqrt(x.size)
    at_lower, at_upper = (problem.bounds.confine(moved.copy()) != moved for moved in (x - reach, x + reach))
    normals = np.hstack([unseen.real[:, at_lower.ravel()], -unseen.real[:, at_upper.ravel()]])
    normals[np.abs(normals) < _UNSEEN] = 0
    if not normals.size or len(_null_combinations(normals, _UNSEEN)):
        return False
    _, residual = nnls(normals, -normals.sum(axis=1))
    return residual < _UNSEEN * np.abs(normals).sum()


def _hidden(problem: InverseProblem, result: Result, P: Preconditioner | None) -> NDArray | None:
    """Return a null vector of N, if one shows at little cost or the solve met one. ``I − N⁺N`` leaves nothing else."""
    N = problem.N.weighted(problem.weights)
    if P is not None and (P.traits.exact or result.iterations <= _PROJECTIONS):
        divide = P.precondition
    elif result.reason == "singular" and _averages(problem.N):
        divide = partial(_by_iteration, replace(problem.on_host(), P=P or problem.P), result.iterations)
    else:
        return None
    v = generator(1).standard_normal((1, *N.dims))
    if problem.used is not None:
        v *= problem.used.reshape(N.dims)
    for _ in range(_PROJECTIONS):
        v = v - divide(N.product(v))
        if norm(v) < _LEAST_COMPONENT:
            return None
        v /= norm(v)
    is_free = norm(N.penalty.forward(v)) < _INVERSE_ROUNDING * N.penalty.scale
    return v if is_free and norm(N.K.apply_flat(v)) < _INVERSE_ROUNDING * N.norm else None


def _by_iteration(problem: InverseProblem, maxiter: int, rhs: NDArray) -> NDArray:
    return run_pcgls(problem.with_normal_rhs(rhs), Controls(rtol=_PROJECTION_RTOL, maxiter=maxiter)).x


def _may_go_unnoticed(problem: InverseProblem) -> bool:
    """Tell whether a solve could converge although N is singular, as it can if rounding hides a zero pivot."""
    N = problem.N
    return problem.measured < _most_zeros(N.dims) or (not problem.passes_constants and ignores_constants(N))


def _most_zeros(dims: Shape) -> int:
    """Return the pixels in so many slices across each axis. A product of polynomials vanishes on fewer."""
    size = math.prod(dims)
    return min(_MOST_PER_AXIS * sum(size // length for length in dims), size)


def _sparse_slice(problem: InverseProblem) -> dict[int, int]:
    """Return an index for each axis that L does not couple, if the data sees few pixels of the slice at those."""
    N = problem.N
    if N.penalty.name != "custom" or len(N.dims) == 1:
        return {}
    data = generator().random((1, *N.dimsd)) * (1 if problem.weights is None else problem.weights > 0)
    sizes = np.abs(N.K.apply_flat(data, adjoint=True)).reshape(N.dims)
    is_seen = sizes > _ROUNDING * sizes.max()
    is_gap = (~is_seen.ravel() & N.penalty.reached).reshape(N.dims)
    if not is_gap.any():
        return {}
    coupled = sorted({axis for terms, _ in N.penalty.summands for term in terms for axis in _acting(term)})
    others = [axis for axis in range(len(N.dims)) if axis not in coupled]
    if not coupled or not others:
        return {}
    counts = np.where(is_gap.any(axis=tuple(coupled)), is_seen.sum(axis=tuple(coupled)), is_seen.size)
    if counts.min() >= _most_zeros(tuple(N.dims[axis] for axis in coupled)):
        return {}
    return dict(zip(others, map(int, np.unravel_index(counts.argmin(), counts.shape)), strict=True))


def _acting(term: Term) -> list[int]:
    """Return the axes along which a term couples pixels."""
    return [axis for axis, A in enumerate(term) if np.diff(sp.csr_array(A).indptr).max(initial=0) > 1]


def _penalty_null_space(L: Penalty, within: dict[int, int]) -> NDArray:
    """Return orthonormal rows that L takes to zero: all those `within` a slice, if it takes differences along that."""
    along: list[list[Matrix]] = [[] for _ in L.dims]
    for terms, _ in L.summands:
        acting = _acting(terms[0])
        if len(terms) == len(acting) == 1:
            along[acting[0]].append(terms[0][acting[0]])
    bases = list(map(_axis_candidates, along, L.dims))
    for axis, index in within.items():
        bases[axis] = np.eye(L.dims[axis], 1, -index)
    counts = [V.shape[1] for V in bases]
    count = math.prod(counts)
    if not count or not fits(8 * _COPIES * count * (math.prod(L.dims) + L.rows)):
        return np.empty((0, math.prod(L.dims)))
    candidates = kron_apply(bases, np.eye(count).reshape(count, *counts))
    size = norm(L.forward(generator().standard_normal((1, *L.dims)))) / math.sqrt(L.rows or 1)
    return _null_combinations(L.forward(candidates), _ROUNDING * size) @ flatten(candidates)


def _axis_candidates(factors: list[Matrix], size: int) -> NDArray:
    """Return the factors' shared null space as columns, or the lines if the factors are not banded."""
    D = sp.vstack(list(map(sp.csr_array, factors)), format="csr") if factors else None
    if D is None:
        return _polynomials(size, 2)
    D.eliminate_zeros()
    first, last = extents(D[np.diff(D.indptr) > 0])
    if np.max(last - first, initial=0) > _WIDEST:
        return _polynomials(size, 2)
    used = np.flatnonzero(np.bincount(D.indices))
    if 0 < len(used) < size:  # The unit vectors of the others would crowd out the null vectors that matter.
        inner = _axis_candidates([D[:, used]], len(used))
        V = np.zeros((size, inner.shape[1]))
        V[used] = inner
        return V
    lengths = np.sqrt(squared(D).sum(axis=1))
    D = scaled(D, 1 / np.where(lengths > 0, lengths, 1), None)
    # Rows that begin in different columns are independent. Mostly the polynomials make up all that those leave.
    most = size - int(np.count_nonzero(np.bincount(first)))
    V = _polynomials(size, min(most, _MOST_PER_AXIS))
    if most == V.shape[1] and norm(D @ V) < _ROUNDING:
        return V
    # Otherwise they are found by inverse iteration.
    factor = banded_qr(D, np.full(size, np.finfo(float).eps ** 2))
    V = generator().standard_normal((size, min(size, _MOST_PER_AXIS)))
    for adjoint in False, True, False, True:
        V = np.linalg.qr(solve_banded_triangle(factor, V, adjoint)).Q
    return V @ _null_combinations((D @ V).T, _ROUNDING).T


def _polynomials(size: int, count: int) -> NDArray:
    """Return orthonormal columns that span the first so many powers."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, size), min(size, count))).Q


def _null_combinations(images: NDArray, tolerance: float) -> NDArray:
    """Return orthonormal rows c with ``‖c @ images‖`` below the tolerance."""
    _, values, Vh = np.linalg.svd(np.linalg.qr(images.T, mode="r"))
    return Vh[np.count_nonzero(values > tolerance) :].conj()
