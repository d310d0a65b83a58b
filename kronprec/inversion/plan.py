"""The one place that chooses the method for a problem, and checks that it fits in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronprec._util.memory import check_room
from kronprec._util.precision import LARGE
from kronprec.inversion.kriging import kriging_plan
from kronprec.inversion.restarts import run_pcgls
from kronprec.operators.base import Operator, describe
from kronprec.preconditioners.base import Build, Preconditioner
from kronprec.preconditioners.combinators import with_mask
from kronprec.preconditioners.cost_model import Features, predicted_method_costs
from kronprec.preconditioners.direct import factorization, with_dense_successor
from kronprec.preconditioners.edge.sizes import strip_widths
from kronprec.preconditioners.light_penalty import for_light_penalty
from kronprec.preconditioners.select import choose_preconditioner, for_splitting, has_basis
from kronprec.preconditioners.square.inverse import looks_invertible
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner, has_symmetric_psf
from kronprec.solvers.admm import admm_in_single, run_admm
from kronprec.solvers.capacitance.limits import edges_memory, most_steps_for, unmet_for_edges
from kronprec.solvers.capacitance.solver import run_edges
from kronprec.solvers.interior_point import compress, has_band, may_compress, run_interior
from kronprec.solvers.lbfgs import lbfgs_in_single, run_lbfgs
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Plan, PreconditionError, Result
from kronprec.solvers.square import run_square, set_up_square, unmet_for_square
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.matrix import MOST_PROBED
from kronprec.structure.normal import Normal

# The table of methods: where each applies, what it sets up, and the memory that it takes.


class Vectors(NamedTuple):
    """A peak of memory, as a count of vectors. Too many refuses a solve that would fit; too few lets one run out."""

    #: Those as long as x.
    like_x: int
    #: Those as long as the longest of x, b and the grid of a blur's FFT.
    like_b: int


#: The peak of each method, which the benchmark ``memory`` checks.
_DIRECT_VECTORS = Vectors(4, 4)
_PCGLS_VECTORS = Vectors(9, 8)
_INVERSE_VECTORS = Vectors(12, 6)
_INTERIOR_VECTORS = Vectors(30, 4)
_LBFGS_VECTORS = Vectors(35, 16)
_ADMM_VECTORS = Vectors(14, 14)
#: What the detection of an operator's structure adds.
_DETECTION_VECTORS = Vectors(3, 3)
#: What ADMM adds for each auxiliary variable, in vectors as long as x.
_SPLIT_VECTORS = 3
#: What the user's own L adds, in vectors as long as Lx.
_PENALTY_VECTORS = 4

_QUADRATIC = "it is for quadratic problems, with no bounds, prior or Poisson noise"
_BOUNDED = "it is for bounds, with no prior or Poisson noise"


@dataclass(frozen=True)
class Method:
    """One method of solution."""

    #: Returns why it does not apply, or an empty string if it does.
    unmet_precondition: Callable[[InverseProblem, Controls], str]
    #: Returns its peak in bytes, without that of a preconditioner.
    memory: Callable[[InverseProblem, Controls], float]
    run: Callable[[InverseProblem, Controls], Result]
    #: Returns the preconditioner that it is to be given, for so many right-hand sides; or raises `PreconditionError`.
    set_up: Callable[[InverseProblem, Controls, int], Operator | None] = lambda *_: None
    #: Whether it takes a batch at once.
    batched: bool = False
    #: Whether it gains by starting from the solution with no bounds.
    warm_start: Callable[[InverseProblem], bool] = lambda problem: False


def operator_memory(problem: InverseProblem) -> float:
    """Return the bytes that the user's own operators add: their probes, and SciPy's transpose of a sparse matrix."""
    L = problem.N.penalty
    penalty = _PENALTY_VECTORS * problem.dtype.itemsize * L.rows * (L.name == "custom")
    if problem.N.native:
        return penalty
    A = getattr(getattr(problem.N.K, "wrapped", None), "A", None)
    transpose = 2 * A.nnz * A.dtype.itemsize if A is not None and sp.issparse(A) else 0
    return _vector_bytes(problem, _DETECTION_VECTORS) + transpose + penalty


def _unmet_for_interior(problem: InverseProblem, controls: Controls) -> str:
    if not problem.bounded:
        return _BOUNDED
    if not may_compress(problem.N):
        return "A is large, and is not known to have a low rank"
    return "" if has_band(problem.N) else "the regularizer is not a narrowly banded matrix"


def _unmet_for_lbfgs(problem: InverseProblem, controls: Controls) -> str:
    if problem.prior or not problem.bounds:
        return "it is for bounds, with no prior"
    return "" if controls.rtol is None else "it stops on the estimated error of x, so it takes no rtol"


def _diagonalization(N: Normal) -> Build | None:
    """Return what builds the fast transform that diagonalises N, if there is one."""
    if N.exact_blur is None or N.penalty.name == "custom":
        return None
    if N.boundary == "periodic" and N.penalty.name == "identity":
        return CirculantPreconditioner.of
    return cosine_preconditioner if N.boundary == "reflexive" and has_symmetric_psf(N.exact_blur) else None


def _direct_builder(problem: InverseProblem) -> Build | None:
    """Return what builds the exact inverse of N, by a fast transform or a Cholesky factorisation."""
    N = problem.whitened().N
    transform = _diagonalization(N)
    if transform:
        return transform
    found = factorization(N)
    if found is None:
        return None
    _, build, _ = found
    return build


def _unmet_for_direct(problem: InverseProblem, controls: Controls) -> str:
    if not problem.quadratic:
        return _QUADRATIC
    if problem.P is not None:
        return "it takes no preconditioner"
    if _direct_builder(problem) is None:
        return "no fast transform diagonalises the normal equations, and they are too large and too dense to factor"
    return ""


def _exact_inverse(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    build = _direct_builder(problem)
    P = None if build is None else build(problem.whitened().N)
    if P is None or not P.traits.exact:
        raise PreconditionError("the bandwidth of the normal equations is too large to factor them")
    return P


def _low_rank_model(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    C = compress(problem.N, problem.weights)
    if C is None:
        raise PreconditionError("A's rank is too high for the interior point method")
    return C


def _preconditioner(problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator:
    N = problem.N.weighted(problem.weights)
    P = for_light_penalty(N, n_rhs, partial(choose_preconditioner, N, n_rhs))
    if problem.weights is None:
        return P
    P = with_dense_successor(with_mask(P, N, problem.weights), N)
    N.data.detector.forget()  # The solve keeps what the probes have shown, and need not hold their images.
    return P


def _vector_bytes(problem: InverseProblem, counts: Vectors) -> float:
    """Return the bytes in so many vectors. An operator of unknown structure is assumed to need no workspace."""
    K = problem.N.K
    longest = max(*K.shape, math.prod(getattr(K, "grid", ())))
    itemsize = np.result_type(problem.dtype, np.float64).itemsize
    return itemsize * (counts.like_x * K.shape[1] + counts.like_b * longest)


def _fixed_memory(counts: Vectors, each_b: bool = False) -> Callable[[InverseProblem, Controls], float]:
    """Return the `memory` of a method that holds so many vectors: in all, or for each right-hand side."""
    return lambda problem, _: (len(problem.B) if each_b else 1) * _vector_bytes(problem, counts)


def _mixed_memory(problem: InverseProblem, counts: Vectors, mixed_precision: bool) -> float:
    """Return the bytes in the precision that a method will take. With no data yet, assume the lower precision."""
    mixed_precision = mixed_precision or (problem.N.K.mixed_precision and not problem.B.any())
    return _vector_bytes(problem, counts) / (2 if mixed_precision else 1)


def _admm_memory(problem: InverseProblem, controls: Controls) -> float:
    differences = len(problem.N.dims) if problem.prior and problem.prior.on_differences else 1
    splits = differences * bool(problem.prior) + bool(problem.bounds) + problem.poisson
    counts = Vectors(_ADMM_VECTORS.like_x + _SPLIT_VECTORS * splits, _ADMM_VECTORS.like_b)
    return _mixed_memory(problem, counts, admm_in_single(problem, controls))


#: The methods, by the name that overrules the choice.
METHODS = {
    "direct": Method(
        _unmet_for_direct, _fixed_memory(_DIRECT_VECTORS, each_b=True), run_pcgls, _exact_inverse, batched=True
    ),
    "edges": Method(unmet_for_edges, edges_memory, run_edges),
    "inverse": Method(unmet_for_square, _fixed_memory(_INVERSE_VECTORS), run_square, set_up_square),
    "pcgls": Method(
        lambda problem, _: "" if problem.quadratic else _QUADRATIC,
        _fixed_memory(_PCGLS_VECTORS, each_b=True),
        run_pcgls,
        _preconditioner,
        batched=True,
    ),
    "interior": Method(_unmet_for_interior, _fixed_memory(_INTERIOR_VECTORS), run_interior, _low_rank_model),
    "lbfgs": Method(
        _unmet_for_lbfgs,
        lambda problem, controls: _mixed_memory(problem, _LBFGS_VECTORS, lbfgs_in_single(problem, controls)),
        run_lbfgs,
        # In a volume that start costs as many products as it saves.
        warm_start=lambda problem: problem.bounded and len(problem.N.dims) < 3,
    ),
    "admm": Method(
        lambda problem, _: "it is for bounds, priors and Poisson noise" if problem.quadratic else "",
        _admm_memory,
        partial(run_admm, precondition=for_splitting),
    ),
}


#: A covariance's eigenvectors are held this many times: as they are, as its square root, as the root's terms, and in a
#: preconditioner's basis.
_COVARIANCE_COPIES = 6
#: A product with the covariance's square root takes this many images, however few eigenvectors it has.
_COVARIANCE_IMAGES = 8
#: Stands for a damp that is yet to be chosen, relative to ‖K‖. It is large enough to allow single precision, so nothing
#: is refused that may fit.
USUAL_DAMP = 0.05
#: Below this damp, relative to ‖K‖, L-BFGS takes hundreds of steps, and the interior point method's few expensive ones
#: are faster.
_SMALL_DAMP = 0.01
#: Up to this rank an interior point step is cheap enough at any damp. Its cost grows as the square of the rank.
_CHEAP_RANK = 512
#: A signal's capacitance matrix is factored if it has at most this many entries for each sample. Beyond that, PCGLS's
#: FFTs are cheaper.
_ENTRIES_PER_SAMPLE = 4
#: The name of ``method="edges"`` in the reasons that users see.
_CAPACITANCE = "the capacitance matrix method"
_REMEDY = "crop the PSF, solve fewer images at once, or pass deblur a Dask array in smaller chunks"


def make_plan(
    problem: InverseProblem, controls: Controls, n_rhs: int, extra: float = 0.0
) -> tuple[Plan, Operator | None]:
    """Return the plan for `n_rhs` right-hand sides like the problem's, and its preconditioner; or refuse.

    Only its set-up can show that a method does not apply after all. The next in line then takes its place.
    """
    skipped: list[str] = []
    for name, why in _choices(problem, controls, n_rhs):
        plan = _outline(name, "; ".join([*skipped, why]), problem, controls, extra)
        try:
            P = set_up(name, problem, controls, n_rhs)
        except PreconditionError as unmet_precondition:
            if controls.method:
                raise _refusal(name, str(unmet_precondition), problem, controls) from None
            skipped.append(str(unmet_precondition))
        else:
            break
    if controls.method is None and name == "pcgls" and problem.P is None and _is_exact(P):
        plan = replace(plan, method="direct", why="the preconditioner inverts the normal equations exactly")
    return plan, P


def _is_exact(P: Operator | None) -> bool:
    return isinstance(P, Preconditioner) and P.traits.exact


def outline(problem: InverseProblem, controls: Controls, n_rhs: int = 1, extra: float = 0.0) -> Plan:
    """Return the plan but for its preconditioner. Refuse it if it does not fit, with the caller's `extra` bytes."""
    if problem.covariance:
        return kriging_plan(problem.measurements, len(problem.B), extra)
    name, why = next(_choices(problem, controls, n_rhs))
    return _outline(name, why, problem, controls, extra)


def _outline(name: str, why: str, problem: InverseProblem, controls: Controls, extra: float) -> Plan:
    memory = METHODS[name].memory(problem, controls) + operator_memory(problem) + extra
    if problem.variables and problem.variables.covariance:
        memory += _COVARIANCE_COPIES * problem.variables.covariance.nbytes
        memory += _COVARIANCE_IMAGES * problem.dtype.itemsize * problem.variables.given.K.shape[1]
    if (
        not controls.image_tolerance
    ):  # There is a copy of the data, and up to three of the solutions while they are joined.
        memory += len(problem.B) * problem.dtype.itemsize * (problem.N.K.shape[0] + 3 * problem.N.K.shape[1])
    check_room(f"Solving for {describe(problem.N.dims)} unknowns by {name}", memory, _REMEDY)
    return Plan(name, why, int(memory))


def set_up(name: str, problem: InverseProblem, controls: Controls, n_rhs: int) -> Operator | None:
    """Return a method's preconditioner. Solves whose controls share their set-ups build it once."""
    if problem.P is not None:
        return problem.P
    build = partial(METHODS[name].set_up, problem, controls, n_rhs)
    return controls.set_up((name, problem.N.K, problem.N.damp), build) if problem.weights is None else build()


def _refusal(name: str, unmet_precondition: str, problem: InverseProblem, controls: Controls) -> ValueError:
    """Return the error for a method that was asked for and does not apply. It lists those that do."""
    others = [
        repr(other)
        for other, each in METHODS.items()
        if other != name and not each.unmet_precondition(problem, controls)
    ]
    return ValueError(f"method={name!r} does not apply: {unmet_precondition}. Methods that do: {', '.join(others)}.")


def _choices(problem: InverseProblem, controls: Controls, n_rhs: int) -> Iterator[tuple[str, str]]:
    """Yield the methods in order of preference, each with its reason. The last one's set-up cannot fail."""
    name = controls.method
    if name is not None:
        known = isinstance(name, str) and name in METHODS
        unmet_precondition = METHODS[name].unmet_precondition(problem, controls) if known else "there is no such method"
        if unmet_precondition:
            raise _refusal(name, unmet_precondition, problem, controls)
        yield name, "the caller chose this method"
    if (
        problem.bounded
        and _interior_is_worth_it(problem)
        and not METHODS["interior"].unmet_precondition(problem, controls)
    ):
        yield "interior", "there are bounds, and A has a low rank"
    if not unmet_for_square(problem, controls) and looks_invertible(problem.N):
        yield "inverse", "K is square, and there is no damp"
    yield _quadratic_choice(problem, controls, n_rhs) if problem.quadratic else _first_order_choice(problem, controls)


def _quadratic_choice(problem: InverseProblem, controls: Controls, n_rhs: int) -> tuple[str, str]:
    """Return the method for a quadratic problem, and the reason."""
    N = problem.N
    if problem.P is not None:
        return "pcgls", "a preconditioner was given"
    has_transform = problem.weights is None and _diagonalization(N) is not None
    if has_transform and (N.is_damped or (N.floor and N.boundary == "periodic")):
        return "direct", "a fast transform diagonalises the normal equations"
    if problem.place:
        return "pcgls", "it is the method that runs on a device"
    unmet_precondition = unmet_for_edges(problem, controls)
    if unmet_precondition:
        return "pcgls", f"{_CAPACITANCE} does not apply, as {unmet_precondition}"
    if problem.weights is not None:
        N = problem.at(N.damp / math.sqrt(problem.weights.max())).N
    pixels = math.prod(N.dims)
    is_small = pixels < LARGE
    is_large_batch = len(problem.B) * pixels > 2 * LARGE
    if is_small and is_large_batch:  # The overhead of a call for each image would exceed its arithmetic.
        return "pcgls", "it solves a batch of small images at once"
    if N.boundary == "unknown":
        return "edges", f"under the unknown boundary, {_CAPACITANCE} iterates only on the edges"
    if len(N.dims) == 1:
        if strip_widths(N)[0] ** 2 <= _ENTRIES_PER_SAMPLE * pixels:
            return "edges", "the signal's capacitance matrix is small enough to factor"
        return "pcgls", f"the PSF is too long for {_CAPACITANCE}"
    costs = predicted_method_costs(N, Features.gather(N), has_basis(N), n_rhs, share=_relative_digits(controls))
    if costs["edges"].iterations > most_steps_for(N):
        return "pcgls", f"{_CAPACITANCE} is predicted to need more iterations than it can store"
    ratio = costs["edges"].time(n_rhs, True) / costs["pcgls"].time(n_rhs, True)
    name = "edges" if ratio < 1 else "pcgls"
    return name, f"{_CAPACITANCE} is predicted to take {ratio:.0%} of PCGLS's time"


def _relative_digits(controls: Controls) -> float:
    """Return the digits that `rtol` asks for, relative to the default's. The iterations are proportional to them."""
    if not controls.rtol:
        return 1.0
    rtol = min(max(controls.rtol, 1e-16), 0.5)
    return math.log(rtol) / math.log(DEFAULT_RTOL)


def _first_order_choice(problem: InverseProblem, controls: Controls) -> tuple[str, str]:
    """Return the method for a problem that is not quadratic, and the reason."""
    is_blur = problem.N.blurs and problem.N.data.convolves
    is_volume = len(problem.N.dims) > 2
    if not METHODS["lbfgs"].unmet_precondition(problem, controls) and is_blur and (problem.bounded or is_volume):
        return "lbfgs", "for a blur, it is the fastest to find the active bounds"
    return "admm", "the problem is not quadratic"


def _interior_is_worth_it(problem: InverseProblem) -> bool:
    """Tell whether interior point steps are cheap, or a first-order method would need very many."""
    N = problem.N
    mean_weight = 1.0 if problem.weights is None else problem.weights.mean()
    ill_conditioned = N.damp < _SMALL_DAMP * N.norm * math.sqrt(mean_weight)
    if N.blurs:  # A large blur has too high a rank.
        return ill_conditioned and N.K.shape[1] <= MOST_PROBED
    return ill_conditioned or min(N.K.shape) <= _CHEAP_RANK
