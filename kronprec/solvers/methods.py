"""The table of methods: where each applies, what it sets up, and the memory that it takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from kronprec._operator import Operator
from kronprec.preconditioners.base import Build
from kronprec.preconditioners.choice.rules import choose_preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.cosine import CosinePreconditioner, is_symmetric
from kronprec.preconditioners.direct import factorization
from kronprec.preconditioners.masked import with_mask
from kronprec.solvers.admm.solver import admm_in_single, run_admm
from kronprec.solvers.bounded.compression import compress, may_compress
from kronprec.solvers.bounded.interior import has_band, run_interior
from kronprec.solvers.bounded.lbfgs import lbfgs_in_single, run_lbfgs
from kronprec.solvers.edges.limits import edges_memory, edges_obstacle
from kronprec.solvers.edges.solver import run_edges
from kronprec.solvers.pcgls.solver import run_pcgls
from kronprec.solvers.plan import ObstacleError, Plan
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result
from kronprec.solvers.square import run_square, set_up_square, square_obstacle
from kronprec.structure.normal import Normal

#: The peaks of memory, in vectors as long as x, and as b or a blur's FFT. Measured by the benchmark ``memory``.
_DIRECT_VECTORS, _PCGLS_VECTORS, _ADMM_VECTORS, _READING_VECTORS = (4, 4), (9, 8), (14, 14), (3, 3)
_INTERIOR_VECTORS, _LBFGS_VECTORS, _INVERSE_VECTORS = (30, 4), (35, 16), (12, 6)
#: What ADMM adds to the first for each image that it splits off; and the user's own L, in vectors as long as Lx.
#: Both were set by hand, on that benchmark.
_SPLIT_VECTORS, _PENALTY_VECTORS = 3, 4
_QUADRATIC = "it is for quadratic problems, with no bounds, prior or Poisson noise"
_BOUNDED = "it is for bounds, with no prior or Poisson noise"


@dataclass(frozen=True)
class Method:
    """One way to solve."""

    #: Returns why it does not apply, or nothing.
    obstacle: Callable[[InverseProblem, Controls], str]
    #: Returns its peak in bytes, without that of a preconditioner.
    memory: Callable[[InverseProblem, Controls], float]
    run: Callable[[InverseProblem, Controls, Plan], Result]
    #: Returns the preconditioner that it is to be given, for so many right-hand sides; or raises `ObstacleError`.
    set_up: Callable[[InverseProblem, Controls, int], Operator | None] = lambda *_: None
    #: Whether it takes a batch at once.
    batched: bool = False
    #: Whether it gains by starting from the solution with no bounds.
    warm: Callable[[InverseProblem], bool] = lambda problem: False


def reading_memory(problem: InverseProblem) -> float:
    """Return the bytes that the user's own operators add: their probes, and SciPy's transpose of a sparse matrix."""
    L = problem.N.penalty
    rough = _PENALTY_VECTORS * problem.dtype.itemsize * L.rows * (L.name == "custom")
    if problem.N.native:
        return rough
    A = getattr(getattr(problem.N.K, "wrapped", None), "A", None)
    transpose = 2 * A.nnz * A.dtype.itemsize if A is not None and sp.issparse(A) else 0
    return _vectors(problem, _READING_VECTORS) + transpose + rough


def _interior_obstacle(problem: InverseProblem, controls: Controls) -> str:
    if not problem.bounded:
        return _BOUNDED
    if not may_compress(problem.N):
        return "A is large, and shows no low rank"
    return "" if has_band(problem.N) else "the regularizer is no narrow band"


def _lbfgs_obstacle(problem: InverseProblem, controls: Controls) -> str:
    if problem.prior or not problem.bounds:
        return "it is for bounds, with no prior"
    return "" if controls.rtol is None else "it is held to x's error, and takes no rtol"


def diagonalization(N: Normal) -> Build | None:
    """Return what builds the fast transform that diagonalises N, if there is one."""
    if N.exact_blur is None or N.penalty.name == "custom":
        return None
    if N.boundary == "periodic" and N.penalty.name == "identity":
        return CirculantPreconditioner.of
    return CosinePreconditioner.of if N.boundary == "reflexive" and is_symmetric(N.exact_blur) else None


def _inversion(problem: InverseProblem) -> Build | None:
    N = problem.whitened().N
    return diagonalization(N) or ((found := factorization(N)) and found[1])


def _direct_obstacle(problem: InverseProblem, controls: Controls) -> str:
    if not problem.quadratic:
        return _QUADRATIC
    if problem.P is not None:
        return "it takes no preconditioner"
    return "" if _inversion(problem) else "no transform diagonalises N, which is too large and too full to factor"


def _exact_inverse(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    build = _inversion(problem)
    if build is None or not (P := build(problem.whitened().N)).inverts:
        raise ObstacleError("N's band is too wide to factor")
    return P


def _compressed(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    if (C := compress(problem.N, problem.weights)) is None:
        raise ObstacleError("A's rank is too high")
    return C


def _preconditioner(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    N = problem.N.weighted(problem.weights)
    P = choose_preconditioner(N, n_rhs)
    return P if problem.weights is None else with_mask(P, N, problem.weights > 0)


def _vectors(problem: InverseProblem, counts: tuple[int, int]) -> float:
    """Return the bytes in so many vectors of each kind. An operator that has not been read is taken to need no more."""
    K = problem.N.K
    longest = max(*K.shape, math.prod(getattr(K, "grid", ())))
    return np.result_type(problem.dtype, np.float64).itemsize * (counts[0] * K.shape[1] + counts[1] * longest)


def _so_many(counts: tuple[int, int], each_b: bool = False) -> Callable[[InverseProblem, Controls], float]:
    return lambda problem, _: (len(problem.B) if each_b else 1) * _vectors(problem, counts)


def _mixed_memory(problem: InverseProblem, counts: tuple[int, int], single: bool) -> float:
    """Return that of a method in the precision that it will take. With no data yet, the least that it could need."""
    single = single or (problem.N.K.single and not problem.B.any())
    return _vectors(problem, counts) / (2 if single else 1)


def _admm_memory(problem: InverseProblem, controls: Controls) -> float:
    differences = len(problem.N.dims) if problem.prior and problem.prior.on_differences else 1
    splits = differences * bool(problem.prior) + bool(problem.bounds) + problem.poisson
    counts = _ADMM_VECTORS[0] + _SPLIT_VECTORS * splits, _ADMM_VECTORS[1]
    return _mixed_memory(problem, counts, admm_in_single(problem, controls))


#: The methods, by the name that overrules the choice.
METHODS = {
    "direct": Method(_direct_obstacle, _so_many(_DIRECT_VECTORS, each_b=True), run_pcgls, _exact_inverse, batched=True),
    "edges": Method(edges_obstacle, edges_memory, run_edges),
    "inverse": Method(square_obstacle, _so_many(_INVERSE_VECTORS), run_square, set_up_square),
    "pcgls": Method(
        lambda problem, _: "" if problem.quadratic else _QUADRATIC,
        _so_many(_PCGLS_VECTORS, each_b=True),
        run_pcgls,
        _preconditioner,
        batched=True,
    ),
    "interior": Method(_interior_obstacle, _so_many(_INTERIOR_VECTORS), run_interior, _compressed),
    "lbfgs": Method(
        _lbfgs_obstacle,
        lambda problem, controls: _mixed_memory(problem, _LBFGS_VECTORS, lbfgs_in_single(problem, controls)),
        run_lbfgs,
        # In a volume that start costs as many products as it saves.
        warm=lambda problem: problem.bounded and len(problem.N.dims) < 3,
    ),
    "admm": Method(
        lambda problem, _: "it is for bounds, priors and Poisson noise" if problem.quadratic else "",
        _admm_memory,
        run_admm,
    ),
}
