"""Where the solve on the edges applies, and the memory and the precision that it takes."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec.preconditioners.edge.sizes import entries_each, strip_widths
from kronprec.solvers.capacitance.constrained import most_steps
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.normal import Normal

#: Below this share of ‖K‖ as damp, the strips' matrices are lost in rounding and only PCGLS copes.
_LEAST_DAMP = 1e-5
#: By how much the strips magnify rounding. It allows single precision down to a damp of 0.004, below which CG was seen
#: to stall. GMRES finds that out for itself in a few steps, so it may try down to 0.0017.
_FREE_CONDITION, _FIXED_CONDITION = 80, 15
#: The strips' matrices may hold as many entries as two images have pixels, or this many.
_FEW_ENTRIES = 2**23
# These were measured by the benchmark ``memory``.
#: The peak of memory, in real numbers for each pixel of the grid; and what each one adds that is not measured.
_NUMBERS, _FOR_FREE = 14, 30
#: The patches on the holes take so many bytes for each missing pixel. But they are shared, and their side grows with
#: the image's: in all they take at most so many bytes for each pixel, within this range.
_PATCH_BYTES, _SHARED_BYTES, _SHARED_RANGE = 2000, 80, (12 * 2**20, 64 * 2**20)


def edges_obstacle(problem: InverseProblem, controls: Controls) -> str:
    """Return why a problem cannot be solved on the edges, or nothing."""
    N = problem.N
    if not problem.quadratic or problem.dtype.kind == "c" or N.penalty.name not in ("identity", "gradient"):
        return "it needs a real, quadratic problem, with the identity or the gradient"
    if problem.P is not None:
        return "it takes no preconditioner"
    K = N.exact_blur
    if K is None or K.boundary == "periodic":
        return "it needs a blur by one PSF, with edges"
    if N.penalty.name == "gradient" and not problem.passes_constants:
        return "the PSF's taps cancel"
    if not shared_weight(problem.weights):
        return "the weights are uneven"
    if relative_damp(problem) < _LEAST_DAMP:
        return f"damp is below {_LEAST_DAMP:g} of the blur's norm"
    if controls.maxiter == 0 or (len(problem.B) > 1 and (controls.callback or controls.monitor)):
        return "it cannot show its start, or a batch in step"
    if K.boundary == "unknown":
        return ""
    if problem.weights is not None and not problem.weights.all():
        return "only the unknown boundary allows missing pixels"
    too_many_axes = len(K.dims) > (3 if K.boundary == "zero" else 2)
    too_wide = any(axis.taps >= max(axis.size, 2) for axis in K.axes)
    if too_many_axes or too_wide or _entries(N) > max(2 * K.shape[1], _FEW_ENTRIES):
        return "the strips beyond the edges are too large"
    return ""


def _entries(N: Normal) -> float:
    """Return the entries in the matrices of a fixed boundary's strips."""
    widths = strip_widths(N)
    return widths[0] ** 2 if len(widths) == 1 else entries_each(widths, N.dims) * math.prod(N.dims)


def most_steps_for(N: Normal) -> int:
    """Return how many steps GMRES may take in single precision."""
    shares = sorted(width / size for width, size in zip(strip_widths(N), N.dims, strict=True))
    return most_steps(math.prod(N.dims), 4 * math.prod(N.dims) * sum(shares[:-1]))


def edges_memory(problem: InverseProblem, controls: Controls, single: bool | None = None) -> float:
    """Return the peak in bytes."""
    N = problem.N
    single = allows_single(problem, controls) if single is None else single
    grid = 1.05 * math.prod(N.blurs[0].grid)
    missing = 0 if problem.weights is None else problem.weights.size - np.count_nonzero(problem.weights)
    strips = _FOR_FREE * (grid - N.K.shape[0] + missing) if N.boundary == "unknown" else 7 * _entries(N)
    patches = min(_PATCH_BYTES * missing, float(np.clip(_SHARED_BYTES * grid, *_SHARED_RANGE)))
    return (_NUMBERS * grid + strips) * (4 if single else 8) + patches


def allows_single(problem: InverseProblem, controls: Controls, condition: float = 0.0) -> bool:
    """Tell whether to start in single precision, if it is also to resolve this condition number."""
    N = problem.N
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    strips = (_FREE_CONDITION if N.boundary == "unknown" else _FIXED_CONDITION) / relative_damp(problem) ** 2
    return rtol >= DEFAULT_RTOL and single_suffices(N.K.shape[0], max(strips, condition), N.norm)


def relative_damp(problem: InverseProblem) -> float:
    """Return the damp beside a blur of norm 1, with no weight."""
    return problem.N.damp / problem.N.norm / math.sqrt(shared_weight(problem.weights))


def shared_weight(weights: NDArray | None) -> float:
    """Return the weight that all measured pixels share, or 0."""
    if weights is None or weights.dtype == bool:
        return 1.0
    top = float(weights.max())
    return top if np.all((weights == top) | (weights == 0)) else 0.0
