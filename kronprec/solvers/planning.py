"""The one place that decides how a problem is solved, and whether it fits."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from kronprec._memory import check_room
from kronprec._operator import Operator, describe
from kronprec._precision import LARGE
from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.preconditioners.choice.forecasts import method_forecasts, strip_widths
from kronprec.preconditioners.choice.rules import has_basis
from kronprec.preconditioners.inverse import looks_invertible
from kronprec.solvers.bounded.interior import MOST_PROBED
from kronprec.solvers.edges.limits import edges_obstacle, most_steps_for
from kronprec.solvers.methods import METHODS, diagonalization, reading_memory
from kronprec.solvers.plan import ObstacleError, Plan
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.square import square_obstacle
from kronprec.solvers.stopping import DEFAULT_RTOL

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
    if controls.method is None and name == "pcgls" and problem.P is None and getattr(P, "inverts", False):
        plan = replace(plan, method="direct", why="the preconditioner is N's inverse")
    return plan, P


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
    if (name := controls.method) is not None:
        known = isinstance(name, str) and name in METHODS
        if obstacle := METHODS[name].obstacle(problem, controls) if known else "there is no such method":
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
