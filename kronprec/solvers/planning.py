"""The one place that decides how a problem is solved, and whether it fits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from kronprec._memory import check_room
from kronprec._operator import Operator, describe
from kronprec._precision import LARGE
from kronprec.preconditioners.base import Build, Preconditioner
from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.preconditioners.choice.forecasts import method_forecasts, strip_widths
from kronprec.preconditioners.choice.rules import choose_preconditioner, has_basis
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.cosine import CosinePreconditioner, is_symmetric
from kronprec.preconditioners.direct import factorization
from kronprec.preconditioners.inverse import ApproximateInverse, looks_invertible
from kronprec.preconditioners.masked import with_mask
from kronprec.solvers.admm.solver import run_admm
from kronprec.solvers.bounded.compression import compress, may_compress
from kronprec.solvers.bounded.interior import MOST_PROBED, has_band, run_interior
from kronprec.solvers.bounded.lbfgs import run_lbfgs
from kronprec.solvers.edges.limits import edges_memory, edges_obstacle, most_steps_for
from kronprec.solvers.edges.solver import run_edges
from kronprec.solvers.pcgls.solver import run_pcgls
from kronprec.solvers.plan import Plan
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result
from kronprec.solvers.square import RESTART, run_square, square_obstacle
from kronprec.structure.normal import Normal

#: The peaks of memory, in vectors as long as x, and as b or a blur's FFT. Measured by ``benchmarks/memory.py``.
_DIRECT_VECTORS, _PCGLS_VECTORS, _ADMM_VECTORS, _READING_VECTORS = (4, 4), (9, 8), (20, 14), (3, 3)
#: These were counted by hand.
_INTERIOR_VECTORS, _LBFGS_VECTORS = (30, 4), (22, 10)
#: Those of GCR are counted as if it ran to its restart.
_INVERSE_VECTORS = (2 * RESTART, 10)
#: A covariance's eigenvectors are held as they are, as its root, as the root's terms, and in a basis.
_COVARIANCE_COPIES = 6
#: Stands for a damp that is yet to be chosen, over ‖K‖. It allows single precision, so nothing is refused that may fit.
USUAL_DAMP = 0.05
_QUADRATIC = "it is for quadratic problems, with no bounds, prior or Poisson noise"
_BOUNDED = "it is for bounds, with no prior or Poisson noise"
#: Below this share of ‖K‖ as damp, L-BFGS takes hundreds of steps. Up to this rank, an interior step is quick.
_STIFF, _CHEAP_RANK = 0.01, 512
_REMEDY = "crop the PSF, solve fewer images at once, or pass deblur a Dask array in smaller chunks"


@dataclass(frozen=True)
class Method:
    """One way to solve."""

    #: Returns why it does not apply, or nothing.
    obstacle: Callable[[InverseProblem, Controls], str]
    #: Returns its peak in bytes, without that of a preconditioner.
    memory: Callable[[InverseProblem, Controls], float]
    run: Callable[[InverseProblem, Controls, Plan], Result]
    #: Returns the preconditioner that it is to be given, for so many right-hand sides.
    set_up: Callable[[InverseProblem, int], Operator | None] = lambda problem, n_rhs: None
    #: Whether it takes a batch at once.
    batched: bool = False
    #: Whether it gains by starting from the solution with no bounds.
    warm: Callable[[InverseProblem], bool] = lambda problem: False


def make_plan(
    problem: InverseProblem, controls: Controls, n_rhs: int, extra: float = 0.0
) -> tuple[Plan, Operator | None]:
    """Return the plan for `n_rhs` right-hand sides like the problem's, and its preconditioner; or refuse."""
    plan = outline(problem, controls, n_rhs, extra)
    if problem.P is not None:
        return plan, problem.P

    def build() -> Operator | None:
        return METHODS[plan.method].set_up(problem, n_rhs)

    P = controls.set_up((plan.method, problem.N.K, problem.N.damp), build) if problem.weights is None else build()
    if plan.method == "interior" and P is None:
        if controls.method:
            raise ValueError("method='interior' does not apply: A's rank is too high. This problem takes 'admm'.")
        method, why = _first_order(problem, controls)
        return replace(outline(problem, replace(controls, method=method), n_rhs, extra), why=why), None
    if controls.method is None and plan.method == "pcgls" and isinstance(P, Preconditioner) and P.inverts:
        plan = replace(plan, method="direct", why="the preconditioner is N's inverse")
    return plan, P


def outline(problem: InverseProblem, controls: Controls, n_rhs: int = 1, extra: float = 0.0) -> Plan:
    """Return the plan but for its preconditioner. Refuse it if it does not fit, with the caller's `extra` bytes."""
    if controls.method is None:
        name, why = _choice(problem, controls, n_rhs)
    else:
        name, why = _checked(controls.method, problem, controls), "it was asked for"
    memory = METHODS[name].memory(problem, controls) + reading_memory(problem) + extra
    if problem.fields and problem.fields.covariance:
        memory += _COVARIANCE_COPIES * problem.fields.covariance.nbytes
    if not controls.settled:  # There is a copy of the data, and up to three of the solutions while they are joined.
        memory += len(problem.B) * problem.dtype.itemsize * (problem.N.K.shape[0] + 3 * problem.N.K.shape[1])
    check_room(f"Solving for {describe(problem.N.dims)} unknowns by {name}", memory, _REMEDY)
    return Plan(name, why, int(memory))


def reading_memory(problem: InverseProblem) -> float:
    """Return the bytes that the user's own operator adds: its probes, and SciPy's transpose of a sparse matrix."""
    if problem.N.native:
        return 0.0
    A = getattr(getattr(problem.N.K, "wrapped", None), "A", None)
    return _vectors(problem, _READING_VECTORS) + (
        2 * A.nnz * A.dtype.itemsize if A is not None and sp.issparse(A) else 0
    )


def _checked(name: str, problem: InverseProblem, controls: Controls) -> str:
    known = isinstance(name, str) and name in METHODS
    if obstacle := METHODS[name].obstacle(problem, controls) if known else "there is no such method":
        others = ", ".join(repr(other) for other, each in METHODS.items() if not each.obstacle(problem, controls))
        raise ValueError(f"method={name!r} does not apply: {obstacle}. This problem takes {others}.")
    return name


def _choice(problem: InverseProblem, controls: Controls, n_rhs: int) -> tuple[str, str]:
    """Return the method that should be fastest, and why."""
    if problem.bounded and _repays_interior(problem) and not _interior_obstacle(problem, controls):
        return "interior", "A has a low rank"
    if not problem.quadratic:
        return _first_order(problem, controls)
    if problem.P is not None:
        return "pcgls", "a preconditioner was given"
    if not square_obstacle(problem, controls) and looks_invertible(problem.N):
        return "inverse", "K is square, and there is no damp"
    if problem.weights is None and _diagonalization(problem.N) and problem.N.damped() is problem.N:
        return "direct", "a fast transform diagonalises N"
    if obstacle := edges_obstacle(problem, controls):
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
    found = method_forecasts(N, Evidence.gather(N), has_basis(N), n_rhs)
    if found["edges"].iterations > most_steps_for(N):
        return "pcgls", "the solve on the edges is forecast to outgrow its basis"
    ratio = found["edges"].time(n_rhs, True) / found["pcgls"].time(n_rhs, True)
    return "edges" if ratio < 1 else "pcgls", f"the solve on the edges is forecast to take {ratio:.0%} of PCGLS's time"


def _first_order(problem: InverseProblem, controls: Controls) -> tuple[str, str]:
    blurred = problem.N.blurs and problem.N.data.convolves
    if not _lbfgs_obstacle(problem, controls) and blurred and (problem.bounded or len(problem.N.dims) > 2):
        return "lbfgs", "it finds which of a blur's pixels lie on the bounds soonest"
    return "admm", "the problem is not quadratic"


def _repays_interior(problem: InverseProblem) -> bool:
    """Tell whether its steps are cheap, or those of first order would be many. A large blur has too high a rank."""
    N = problem.N
    stiff = N.damp < _STIFF * N.norm * math.sqrt(1.0 if problem.weights is None else problem.weights.mean())
    return stiff and N.K.shape[1] <= MOST_PROBED if N.blurs else stiff or min(N.K.shape) <= _CHEAP_RANK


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


def _diagonalization(N: Normal) -> Build | None:
    if N.exact_blur is None or N.penalty.name == "custom":
        return None
    if N.boundary == "periodic" and N.penalty.name == "identity":
        return CirculantPreconditioner.of
    return CosinePreconditioner.of if N.boundary == "reflexive" and is_symmetric(N.exact_blur) else None


def _inversion(problem: InverseProblem) -> Build | None:
    N = problem.whitened().N
    return _diagonalization(N) or ((found := factorization(N)) and found[1])


def _direct_obstacle(problem: InverseProblem, controls: Controls) -> str:
    if not problem.quadratic:
        return _QUADRATIC
    if problem.P is not None:
        return "it takes no preconditioner"
    return "" if _inversion(problem) else "no transform diagonalises N, which is too large and too full to factor"


def _exact_inverse(problem: InverseProblem, n_rhs: int) -> Operator:
    build = _inversion(problem)
    if build is None or not (P := build(problem.whitened().N)).inverts:
        raise ValueError("method='direct' does not apply: N's band is too wide to factor. This problem takes 'pcgls'.")
    return P


def _preconditioner(problem: InverseProblem, n_rhs: int) -> Operator:
    N = problem.N.weighted(problem.weights)
    P = choose_preconditioner(N, n_rhs)
    return P if problem.weights is None else with_mask(P, N, problem.weights > 0)


def _vectors(problem: InverseProblem, counts: tuple[int, int]) -> float:
    """Return the bytes in so many vectors of each kind. An operator that has not been read is taken to need no more."""
    K = problem.N.K
    longest = max(*K.shape, math.prod(getattr(K, "grid", ())))
    return np.result_type(problem.dtype, np.float64).itemsize * (counts[0] * K.shape[1] + counts[1] * longest)


def _admm_memory(problem: InverseProblem, controls: Controls) -> float:
    single = problem.N.K.single and problem.N.K.shape[1] >= LARGE and (controls.rtol is None or controls.rtol >= 1e-4)
    return _vectors(problem, _ADMM_VECTORS) / (2 if single else 1)


#: The methods, by the name that overrules the choice.
METHODS = {
    "direct": Method(
        _direct_obstacle,
        lambda problem, _: len(problem.B) * _vectors(problem, _DIRECT_VECTORS),
        run_pcgls,
        _exact_inverse,
        batched=True,
    ),
    "edges": Method(edges_obstacle, edges_memory, run_edges),
    "inverse": Method(
        square_obstacle,
        lambda problem, _: _vectors(problem, _INVERSE_VECTORS),
        run_square,
        lambda problem, _: ApproximateInverse.of(problem.N),
    ),
    "pcgls": Method(
        lambda problem, _: "" if problem.quadratic else _QUADRATIC,
        lambda problem, _: len(problem.B) * _vectors(problem, _PCGLS_VECTORS),
        run_pcgls,
        _preconditioner,
        batched=True,
    ),
    "interior": Method(
        _interior_obstacle,
        lambda problem, _: _vectors(problem, _INTERIOR_VECTORS),
        run_interior,
        lambda problem, _: compress(problem.N, problem.weights),
    ),
    "lbfgs": Method(
        _lbfgs_obstacle,
        lambda problem, _: (
            _vectors(problem, _LBFGS_VECTORS) / (2 if problem.N.K.single and problem.N.K.shape[1] >= LARGE else 1)
        ),
        run_lbfgs,
        warm=lambda problem: (
            problem.bounded and len(problem.N.dims) < 3
        ),  # In a volume that costs as many products as it saves.
    ),
    "admm": Method(
        lambda problem, _: "it is for bounds, priors and Poisson noise" if problem.quadratic else "",
        _admm_memory,
        run_admm,
    ),
}
