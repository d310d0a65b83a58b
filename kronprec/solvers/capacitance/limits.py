"""Where the capacitance matrix method applies, and the memory and the precision that it takes."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec.preconditioners.edge.sizes import entries_each, strip_widths
from kronprec.solvers.capacitance.constrained import most_steps
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.normal import Normal

#: Below this fraction of ‖K‖ as damp, the strips' matrices are lost in rounding and only PCGLS copes.
_LEAST_DAMP = 1e-5
#: The strips' condition number, times the squared relative damp, under the unknown boundary and under a fixed one. A
#: lower factor tries single precision at a smaller damp. CG would stall there, but GMRES notices in a few steps.
_FREE_CONDITION = 80
_FIXED_CONDITION = 15
#: The strips' matrices may hold as many entries as two images have pixels, or this many.
_FEW_ENTRIES = 2**23

# The model of memory, which the benchmark ``memory`` checks.

#: The peak, in real numbers: for each pixel of the grid, for each pixel that is not measured, and for each entry of a
#: fixed boundary's matrices.
_PER_PIXEL = 14
_PER_FREE_PIXEL = 30
_PER_ENTRY = 7
#: Rounding the grid up to fast FFT lengths adds about this factor.
_PADDING = 1.05
#: The patches on the holes take so many bytes for each missing pixel.
_PATCH_BYTES = 2000
#: But equal patches share their inverse, so in all they take at most so many bytes for each pixel, within this range.
_SHARED_BYTES = 80
_SHARED_RANGE = (12 * 2**20, 64 * 2**20)


def unmet_for_edges(problem: InverseProblem, controls: Controls) -> str:
    """Return why the method does not apply, or an empty string."""
    N = problem.N
    if not problem.quadratic or problem.dtype.kind == "c" or N.penalty.name not in ("identity", "gradient"):
        return "it needs a real, quadratic problem, with the identity or the gradient"
    if problem.P is not None:
        return "it takes no preconditioner"
    K = N.exact_blur
    if K is None or K.boundary == "periodic":
        return "it needs a non-periodic blur by one PSF"
    if N.penalty.name == "gradient" and not problem.passes_constants:
        return "the PSF's taps cancel"
    if not shared_weight(problem.weights):
        return "the weights are not uniform"
    if relative_damp(problem) < _LEAST_DAMP:
        return f"damp is below {_LEAST_DAMP:g} of the blur's norm"
    watches_batch = len(problem.B) > 1 and (controls.callback or controls.monitor)
    if controls.maxiter == 0 or watches_batch:
        return "it cannot stop before its first iteration, or report on a batch at each iteration"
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
    fractions = sorted(width / size for width, size in zip(strip_widths(N), N.dims, strict=True))
    return most_steps(math.prod(N.dims), 4 * math.prod(N.dims) * sum(fractions[:-1]))


def edges_memory(problem: InverseProblem, controls: Controls, mixed_precision: bool | None = None) -> float:
    """Return the peak in bytes."""
    N = problem.N
    if mixed_precision is None:
        mixed_precision = allows_mixed_precision(problem, controls)
    grid = _PADDING * math.prod(N.blurs[0].grid)
    missing = 0 if problem.weights is None else problem.weights.size - np.count_nonzero(problem.weights)
    strips = _PER_FREE_PIXEL * (grid - N.K.shape[0] + missing) if N.boundary == "unknown" else _PER_ENTRY * _entries(N)
    patches = min(_PATCH_BYTES * missing, float(np.clip(_SHARED_BYTES * grid, *_SHARED_RANGE)))
    return (_PER_PIXEL * grid + strips) * (4 if mixed_precision else 8) + patches


def allows_mixed_precision(problem: InverseProblem, controls: Controls, condition: float = 0.0) -> bool:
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
