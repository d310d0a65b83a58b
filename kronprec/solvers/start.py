"""Starting PCGLS with the cheapest products that its problem allows. All give the same solution."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec.operators.base import Operator
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.pcgls import MixedPrecisionPcgls, Pcgls
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.toeplitz_pcgls import ToeplitzPcgls


def start_pcgls(problem: InverseProblem, start: NDArray | None, rtol: NDArray) -> Pcgls:
    """Return the first state: on the preconditioner's Toeplitz form, or in mixed precision where that pays."""
    form = _toeplitz_form(problem)
    if form is not None:
        return ToeplitzPcgls(problem, start, rtol, form)
    if _mixed_precision_pays(problem):
        return MixedPrecisionPcgls(problem, start, rtol)
    return Pcgls(problem, start)


def _toeplitz_form(problem: InverseProblem) -> Operator | None:
    """Return the form to iterate on. With no damp, its error would put into x what K cannot see or remove."""
    form = problem.P.traits.form if isinstance(problem.P, Preconditioner) else None
    if form is None or not problem.N.damp or not np.can_cast(form.dtype, problem.dtype, "same_kind"):
        return None
    return form


def _mixed_precision_pays(problem: InverseProblem) -> bool:
    """Tell whether single-precision products pay. After a preconditioner that is exact, they would only add work.

    With no preconditioner at all the iteration stays textbook CGLS, so that its counts can be compared with others'.
    """
    N = problem.N
    P = problem.P
    fast = N.K.mixed_precision and problem.dtype.kind == N.K.dtype.kind and N.penalty.name != "custom" and N.damp > 0
    if not (fast and isinstance(P, Preconditioner) and P.traits.mixed_precision):
        return False
    return single_suffices(N.K.shape[1], (N.K.norm / N.damp) ** 2, N.K.norm)
