"""The one place that decides how a problem is solved, and whether it fits."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from kronprec._util.memory import check_room
from kronprec._util.precision import LARGE
from kronprec.inversion.restarts import run_pcgls
from kronprec.operators.base import Operator, describe
from kronprec.preconditioners.base import Build, Preconditioner
from kronprec.preconditioners.combinators import with_mask
from kronprec.preconditioners.cost_model import Evidence, method_forecasts
from kronprec.preconditioners.direct import factorization
from kronprec.preconditioners.edge.sizes import strip_widths
from kronprec.preconditioners.select import choose_preconditioner, for_splitting, has_basis
from kronprec.preconditioners.square.inverse import looks_invertible
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner, has_symmetric_psf
from kronprec.solvers.admm import admm_in_single, run_admm
from kronprec.solvers.capacitance.limits import edges_memory, edges_obstacle, most_steps_for
from kronprec.solvers.capacitance.solver import run_edges
from kronprec.solvers.interior_point import MOST_PROBED, compress, has_band, may_compress, run_interior
from kronprec.solvers.lbfgs import lbfgs_in_single, run_lbfgs
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import ObstacleError, Plan, Result
from kronprec.solvers.square import run_square, set_up_square, square_obstacle
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.normal import Normal

# The table of methods: where each applies, what it sets up, and the memory that it takes.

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
    run: Callable[[InverseProblem, Controls], Result]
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
    return cosine_preconditioner if N.boundary == "reflexive" and has_symmetric_psf(N.exact_blur) else None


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
    P = None if build is None else build(problem.whitened().N)
    if P is None or not P.traits.exact:
        raise ObstacleError("N's band is too wide to factor")
    return P


def _compressed(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    C = compress(problem.N, problem.weights)
    if C is None:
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
        partial(run_admm, precondition=for_splitting),
    ),
}


#: A covariance's eigenvectors are held as they are, as its root, as the root's terms, and in a basis. However
#: few they are, a product with the root takes so many images.
_COVARIANCE_COPIES, _COVARIANCE_IMAGES = 6, 8
#: Stands for a damp that is yet to be chosen, over ‖K‖. It allows single precision, so nothing is refused that may fit.
USUAL_DAMP = 0.05
#: Below this share of ‖K‖ as damp, L-BFGS takes hundreds of steps. Up to this rank, an interior step is quick.
_STIFF, _CHEAP_RANK = 0.01, 512
_REMEDY = "crop the PSF, solve fewer images at once, or pass deblur a Dask array in smaller chunks"


def make_plan(
    problem: InverseProblem, controls: Controls, n_rhs: int, extra: float = 0.0
) -> tuple[Plan, Operator | None]:
    """Return the plan for `n_rhs` right-hand sides like the problem's, and its preconditioner; or refuse.

    Only its set-up can show that a method does not apply after all. The next in line then takes its place.
    """
    passed: list[str] = []
    for name, why in _choices(problem, controls, n_rhs):
        plan = _outline(name, "; ".join([*passed, why]), problem, controls, extra)
        try:
            P = set_up(name, problem, controls, n_rhs)
        except ObstacleError as obstacle:
            if controls.method:
                raise _refusal(name, str(obstacle), problem, controls) from None
            passed.append(str(obstacle))
        else:
            break
    if controls.method is None and name == "pcgls" and problem.P is None and _is_exact(P):
        plan = replace(plan, method="direct", why="the preconditioner is N's inverse")
    return plan, P


def _is_exact(P: Operator | None) -> bool:
    return isinstance(P, Preconditioner) and P.traits.exact


def outline(problem: InverseProblem, controls: Controls, n_rhs: int = 1, extra: float = 0.0) -> Plan:
    """Return the plan but for its preconditioner. Refuse it if it does not fit, with the caller's `extra` bytes."""
    return _outline(*next(_choices(problem, controls, n_rhs)), problem, controls, extra)


def _outline(name: str, why: str, problem: InverseProblem, controls: Controls, extra: float) -> Plan:
    memory = METHODS[name].memory(problem, controls) + reading_memory(problem) + extra
    if problem.fields and problem.fields.covariance:
        memory += _COVARIANCE_COPIES * problem.fields.covariance.nbytes
        memory += _COVARIANCE_IMAGES * problem.dtype.itemsize * problem.fields.given.K.shape[1]
    if not controls.settled:  # There is a copy of the data, and up to three of the solutions while they are joined.
        memory += len(problem.B) * problem.dtype.itemsize * (problem.N.K.shape[0] + 3 * problem.N.K.shape[1])
    check_room(f"Solving for {describe(problem.N.dims)} unknowns by {name}", memory, _REMEDY)
    return Plan(name, why, int(memory))


def set_up(name: str, problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator | None:
    """Return a method's preconditioner. Solves whose controls share their set-ups build it once."""
    if problem.P is not None:
        return problem.P
    build = partial(METHODS[name].set_up, problem, controls, n_rhs)
    return controls.set_up((name, problem.N.K, problem.N.damp), build) if problem.weights is None else build()


def _refusal(name: str, obstacle: str, problem: InverseProblem, controls: Controls) -> ValueError:
    others = [repr(other) for other, each in METHODS.items() if other != name and not each.obstacle(problem, controls)]
    return ValueError(f"method={name!r} does not apply: {obstacle}. This problem takes {', '.join(others)}.")


def _choices(problem: InverseProblem, controls: Controls, n_rhs: int) -> Iterator[tuple[str, str]]:
    """Yield the methods that should be fastest, and why. The last one's set-up cannot fail."""
    name = controls.method
    if name is not None:
        known = isinstance(name, str) and name in METHODS
        obstacle = METHODS[name].obstacle(problem, controls) if known else "there is no such method"
        if obstacle:
            raise _refusal(name, obstacle, problem, controls)
        yield name, "it was asked for"
    if problem.bounded and _repays_interior(problem) and not METHODS["interior"].obstacle(problem, controls):
        yield "interior", "A has a low rank"
    if not square_obstacle(problem, controls) and looks_invertible(problem.N):
        yield "inverse", "K is square, and there is no damp"
    yield _quadratic(problem, controls, n_rhs) if problem.quadratic else _first_order(problem, controls)


def _quadratic(problem: InverseProblem, controls: Controls, n_rhs: int) -> tuple[str, str]:
    if problem.P is not None:
        return "pcgls", "a preconditioner was given"
    transformed = problem.weights is None and diagonalization(problem.N)
    if transformed and (problem.N.is_damped or (problem.N.floor and problem.N.boundary == "periodic")):
        return "direct", "a fast transform diagonalises N"
    obstacle = edges_obstacle(problem, controls)
    if obstacle:
        return "pcgls", f"the solve on the edges does not apply, as {obstacle}"
    N = problem.N if problem.weights is None else problem.at(problem.N.damp / math.sqrt(problem.weights.max())).N
    pixels = math.prod(N.dims)
    if pixels < LARGE < len(problem.B) * pixels / 2:  # From there on, the calls for each image cost more than it does.
        return "pcgls", "it takes a batch of small images at once"
    if N.boundary == "unknown":
        return "edges", "under the unknown boundary only the edges need iterating on"
    if len(N.dims) == 1:  # A signal has one strip, which is solved directly.
        narrow = strip_widths(N)[0] ** 2 <= 4 * pixels
        return ("edges", "the signal's one strip is narrow") if narrow else ("pcgls", "the PSF is long")
    found = method_forecasts(N, Evidence.gather(N), has_basis(N), n_rhs, share=_share(controls))
    if found["edges"].iterations > most_steps_for(N):
        return "pcgls", "the solve on the edges is forecast to outgrow its basis"
    ratio = found["edges"].time(n_rhs, True) / found["pcgls"].time(n_rhs, True)
    return "edges" if ratio < 1 else "pcgls", f"the solve on the edges is forecast to take {ratio:.0%} of PCGLS's time"


def _share(controls: Controls) -> float:
    """Return the digits that are asked for, over the default's. The iterations go in proportion."""
    return math.log(min(max(controls.rtol, 1e-16), 0.5)) / math.log(DEFAULT_RTOL) if controls.rtol else 1.0


def _first_order(problem: InverseProblem, controls: Controls) -> tuple[str, str]:
    blurred = problem.N.blurs and problem.N.data.convolves
    if not METHODS["lbfgs"].obstacle(problem, controls) and blurred and (problem.bounded or len(problem.N.dims) > 2):
        return "lbfgs", "it finds which of a blur's pixels lie on the bounds soonest"
    return "admm", "the problem is not quadratic"


def _repays_interior(problem: InverseProblem) -> bool:
    """Tell whether its steps are cheap, or those of first order would be many. A large blur has too high a rank."""
    N = problem.N
    stiff = N.damp < _STIFF * N.norm * math.sqrt(1.0 if problem.weights is None else problem.weights.mean())
    return stiff and N.K.shape[1] <= MOST_PROBED if N.blurs else stiff or min(N.K.shape) <= _CHEAP_RANK
