"""The engine: it plans a solve, runs it, applies the acceptance test, and falls back on another method if need be."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import on_host
from kronprec._util.threads import norm
from kronprec.inversion import qr_fallback
from kronprec.inversion.acceptance import AcceptanceTest
from kronprec.inversion.devices import needs_host
from kronprec.inversion.kriging import kriged
from kronprec.inversion.level import high_level
from kronprec.inversion.plan import METHODS, make_plan, operator_memory
from kronprec.inversion.restarts import run_pcgls
from kronprec.operators.base import by_parts, reshaped
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.adaptive import latest
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.combinators import DualPreconditioner, in_variables
from kronprec.preconditioners.square.inverse import ApproximateInverse, inverse_preconditioner
from kronprec.solvers.error_estimate import NULL_ROUNDING
from kronprec.solvers.iteration import largest_entries
from kronprec.solvers.problem import Bounds, Controls, InverseProblem, Setups
from kronprec.solvers.qr import orthogonal_cost
from kronprec.solvers.result import ConvergenceWarning, Result, as_planned, continued, ended, joined, restarted, usage
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_XTOL
from kronprec.structure.normal import Normal
from kronprec.structure.sizes import diagonal_operator, equilibrated

#: Two products of one operator may differ by this many roundings. Fewer would reject a blur that was detected rightly,
#: and more would accept an operator that is only close to one.
_ROUNDINGS = 32
#: The tolerance and the iteration limit of the unbounded solve that gives a warm start. A better start costs more than
#: it saves, as the bounds then move x anyway.
_WARM_RTOL = 1e-5
_WARM_MAXITER = 20
#: A start that is larger than x by this factor costs as many of x's digits, of which single precision has seven.
_FAR_START = 1e3


def minimize(problem: InverseProblem, controls: Controls) -> Result:
    """Solve one problem."""
    if problem.covariance:
        return kriged(problem, controls)
    return Engine(problem, controls, len(problem.B)).solve(problem, controls)


def _may_deflate(problem: InverseProblem, controls: Controls) -> bool:
    """The user's `rtol` is for the given residual. Under named differences, a quadratic method deflates by itself."""
    if not problem.N.damp:
        return False
    return not problem.quadratic or (bool(controls.xtol or controls.image_tolerance) and not problem.ignores_level)


def _has_cancelled(start: NDArray | None, X: NDArray) -> bool:
    """Tell whether a start was so much larger than its x that its rounding may remain, unseen by the recurrences."""
    return start is not None and bool(np.any(largest_entries(start) / _FAR_START > largest_entries(X)))


def unstarted(problem: InverseProblem, x0: NDArray | None) -> Result:
    """Return the result for a member of a batch whose turn never came, as the callback had stopped the solve."""
    X = np.zeros((1, *problem.N.dims), problem.dtype) if x0 is None else x0.astype(problem.dtype)
    return ended(X, [(np.nan, np.nan)], "callback", None)


def _as_own_blur(problem: InverseProblem) -> Normal | None:
    """Return N with a `BlurOperator` in place of another library's operator, if that is a blur."""
    N = problem.N
    if not (problem.quadratic or problem.bounded) or problem.P is not None:
        return None
    if N.native or isinstance(N.K, BlurOperator):
        return None
    blur = N.exact_blur or N.data.complex_blur
    return N.as_blur(blur) if blur else None


def _is_dual(P: object) -> bool:
    """Tell whether PCGLS would take Craig's form, which only the host has."""
    return isinstance(P, DualPreconditioner)


class Engine:
    """One plan and one set-up, reused for `n_rhs` solves that differ from this problem only in their data.

    If the user's operator is detected to be a blur, the engine iterates on a `BlurOperator`, whose products are faster.
    If the columns differ greatly in norm, it iterates on the equilibrated problem. An engine that is the `fallback` of
    another takes the user's operator as it is, and also equilibrates a square one.
    """

    def __init__(self, problem: InverseProblem, controls: Controls, n_rhs: int, fallback: bool = False) -> None:
        self._problem = problem
        self._n_rhs = n_rhs
        self._setups = controls.setups or Setups()
        self._searches: dict[Hashable, list[float]] = {}
        self._is_fallback = fallback
        #: The engine that finishes a solve which has failed. It is made when it is first needed.
        self._fallback: Engine | None = None
        #: N with a `BlurOperator` in place of the user's operator.
        self._blur = None if fallback else _as_own_blur(problem)
        self._scaling = None
        if self._blur is None and _may_scale(problem, controls, square_too=fallback):
            self._scaling = ColumnScaling.find(problem)
        extra = 0 if self._blur is None else operator_memory(problem)
        controls = replace(controls, setups=self._setups)
        working = self._working_problem(problem)
        #: What keeps it off the problem's device, if it has one.
        self._needs_host = needs_host(working) if problem.place else ""
        self.plan, self._P = make_plan(working.on_host() if self._needs_host else working, controls, n_rhs, extra)
        if not self._needs_host and (METHODS[self.plan.method].run is not run_pcgls or _is_dual(self._P)):
            self._needs_host = "this method"

    def solve(self, problem: InverseProblem, controls: Controls) -> Result:
        """Return the result, with x as a stack."""
        if self._needs_host:
            problem = problem.on_host(self._needs_host)
        if problem.quadratic and controls.x0 is not None and not controls.x0.any():
            controls = replace(controls, x0=None)  # An explicit start from 0 would only cost more products.
        if len(problem.B) > 1 and not METHODS[self.plan.method].batched:
            return self._one_at_a_time(problem, controls)
        level = high_level(problem) if _may_deflate(problem, controls) else None
        if level:
            return level.lowered().solve(self._with_fallbacks, controls)
        return self._with_fallbacks(problem, controls)

    def _with_fallbacks(self, problem: InverseProblem, controls: Controls) -> Result:
        """Run the plan's method, and go on by another where it fails."""
        method = METHODS[self.plan.method]
        if controls.x0 is None and method.warm_start(problem) and controls.maxiter != 0:
            rough = Controls(rtol=_WARM_RTOL, maxiter=_WARM_MAXITER, setups=self._setups)
            unbounded = minimize(replace(problem, bounds=Bounds()), rough)
            controls = replace(controls, x0=unbounded.x)

        result = self._run(problem, controls)
        if result.converged and self._blur and not self._agrees(problem, on_host(result.x)):
            return self._by_fallback(result, problem, controls, "the operator differs from the blur fitted to it")
        if result.reason == "breakdown" and problem.quadratic and not method.batched:
            return self._by_fallback(result, problem, controls, "rounding or a size limit stopped the first method")
        if problem.quadratic and result.reason == "rtol" and _has_cancelled(controls.x0, result.x):
            return restarted(result, self.solve(problem, controls.after(result.x, result.iterations)))
        if not problem.quadratic or controls.xtol is None or result.reason in ("noise_norm", "callback"):
            return result
        # The user's preconditioner, or none, may leave MN too ill-conditioned for its Ritz values to be trusted.
        is_doubtful = self._scaling is not None and problem.P is not None
        if result.reason == "rtol" and not is_doubtful:
            return result
        problem = problem.on_host("the last test of x")
        result = replace(result, x=on_host(result.x))
        if result.reason != "rtol":
            return self._after_singularity(result, problem, controls)
        return qr_fallback.with_qr(result, problem, controls, needed=False)

    def preconditioner(self, result: Result) -> Preconditioner | None:
        """Return the one that was built for a solve with this result, in the problem's own variables; or None."""
        if self._fallback:
            return self._fallback.preconditioner(result)
        assert result.plan
        if not self._problem.quadratic or result.plan.preconditioner == "none":
            return None
        N = self._problem.N
        P = inverse_preconditioner(N, self._P) if isinstance(self._P, ApproximateInverse) else self._P
        assert isinstance(P, Preconditioner)
        P = latest(P).frozen()
        return in_variables(N, diagonal_operator(self._scaling.scales), P) if self._scaling else P

    def _one_at_a_time(self, problem: InverseProblem, controls: Controls) -> Result:
        """Solve a batch with a method that takes one right-hand side."""
        x0 = controls.x0
        results: list[Result] = []
        for index in range(len(problem.B)):
            rows = slice(index, index + 1)
            start = None if x0 is None else np.broadcast_to(x0, (len(problem.B), *x0.shape[1:]))[rows]
            if results and results[-1].reason == "callback":
                results.append(unstarted(problem, start))
            else:
                results.append(self.solve(problem.part(rows), replace(controls, x0=start)))
        return joined(results)

    def _run(self, problem: InverseProblem, controls: Controls) -> Result:
        """Run the plan's method and the acceptance test, in the variables that they work in."""
        working = replace(self._working_problem(problem), P=self._P)
        controls = replace(controls, setups=self._setups, searches=self._searches)
        controls = replace(controls, maxiter=qr_fallback.most_iterations(problem, controls))
        if self._scaling:
            controls = self._scaling.controls(controls)
        result = as_planned(METHODS[self.plan.method].run(working, controls), self.plan)
        result = AcceptanceTest(working, controls).judge(result)
        X = self._scaling.solution(result.x) if self._scaling else result.x
        if self._scaling and problem.P is not None:  # The plan is to name the user's, and not its product with scales.
            result = as_planned(replace(result, plan=usage(problem.P)), self.plan)
        return replace(result, x=problem.bounds.confine(X.astype(problem.dtype, copy=False)))

    def _after_singularity(self, result: Result, problem: InverseProblem, controls: Controls) -> Result:
        """Go on from a quadratic solve that failed the acceptance test, or passed only by assuming a null space."""
        if result.iterations == controls.maxiter and not result.converged:
            return result
        may_change_method = qr_fallback.may_change_method(problem, controls)
        if self._scaling and result.converged and may_change_method:
            shortest = self._of_least_norm(problem, controls)
            if shortest:
                return replace(result, x=shortest.x, error=shortest.error)
        # x does not have the least norm if a singular N has been factored, or its columns scaled.
        any_minimizer = self._scaling is not None or (self.plan.method == "direct" and not problem.is_damped)
        result = qr_fallback.with_qr(result, problem, controls, needed=any_minimizer or not result.converged)
        if result.converged or result.reason == "callback":
            return result
        if self._scaling or self._is_fallback or not may_change_method:
            return result
        if _may_scale(problem, controls, square_too=True) and ColumnScaling.find(problem):
            return self._by_fallback(result, problem, controls, "the columns differ in norm and need equilibrating")
        return result

    def _of_least_norm(self, problem: InverseProblem, controls: Controls) -> Result | None:
        """Return the solution of least norm, by iterating without equilibration; or None if it fails the test.

        Those iterates have no component in the null space. The iteration may take as long as a QR factorisation would,
        and is not tried where that is cheap.
        """
        maxiter = int(min(orthogonal_cost(problem), DEFAULT_MAXITER))
        if maxiter <= qr_fallback.FEW_STEPS:
            return None
        quiet = replace(controls, callback=None, monitor=None, progress=None)
        plain = minimize(problem, replace(quiet, rtol=NULL_ROUNDING, xtol=None, maxiter=maxiter))
        tested = self._run(problem, replace(quiet, x0=plain.x))
        if not tested.converged:
            return None
        changes = [norm(new - old) / problem.error_scale(new) for old, new in zip(plain.x, tested.x, strict=True)]
        return tested if max(changes) <= DEFAULT_XTOL else None

    def solve_normal(self, Z: NDArray, rtol: float, xtol: float | None, remedy: str) -> NDArray:
        """Return N⁻¹ times a stack, or warn with the `remedy`.

        If only rounding keeps the error above `xtol`, the default tolerance is accepted.
        """
        if Z.dtype.kind == "c" and self._problem.dtype.kind != "c":
            return by_parts(lambda part: self.solve_normal(part, rtol, xtol, remedy), Z)
        normal_rhs = np.asarray(Z, np.result_type(self._problem.dtype, np.float64))
        result = self.solve(self._problem.with_normal_rhs(normal_rhs), Controls(rtol=rtol, xtol=xtol))
        is_close = result.reason == "breakdown" and result.error is not None and result.error <= DEFAULT_XTOL
        if not (result.converged or is_close):
            message = f"A solve with AᴴWA + damp²LᴴL did not converge in {result.iterations} iterations; {remedy}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result.x

    def _working_problem(self, problem: InverseProblem) -> InverseProblem:
        """Return the problem that is iterated on: equilibrated, or with our own blur, or else as it is."""
        if self._scaling:
            return self._scaling.problem(problem)
        if self._blur is None:
            return problem
        shape = self._blur.dimsd
        weights = problem.weights
        B = problem.B.reshape(-1, *shape).astype(problem.dtype, copy=False)
        return replace(problem, N=self._blur, B=B, weights=None if weights is None else weights.reshape(shape))

    def _agrees(self, problem: InverseProblem, X: NDArray) -> bool:
        """Tell whether the user's operator and our blur give the same product with x, to within rounding.

        A small residual would not be enough, as N⁻¹ magnifies any difference between them.
        """
        assert self._blur
        K = problem.N.K
        X = X / (np.abs(X).max() or np.float64(1))
        X = X.astype(np.result_type(X.dtype, np.float64), copy=False)
        theirs = K.apply_flat(X)
        rounding = _ROUNDINGS * max(np.finfo(K.dtype).eps, np.finfo(theirs.dtype).eps) * self._blur.norm * norm(X)
        return norm(theirs - self._blur.K.apply_flat(X)) <= rounding

    def _by_fallback(self, first: Result, problem: InverseProblem, controls: Controls, why: str) -> Result:
        """Go on with the user's own operator, and by PCGLS if the problem is quadratic."""
        controls = controls.after(on_host(first.x), first.iterations)
        planned = replace(controls, method="pcgls") if problem.quadratic else controls
        if self._fallback is None:
            self._fallback = Engine(problem, planned, self._n_rhs, fallback=True)
        return continued(first, self._fallback.solve(problem, controls), why)


# Column equilibration: solving for the z of ``x = scales · z``, where the columns of K differ greatly in norm.


def _may_scale(problem: InverseProblem, controls: Controls, square_too: bool) -> bool:
    """Tell whether the columns may be equilibrated.

    They are not if the damp is large enough to condition N, nor under the user's `rtol`, which is for the unscaled
    residual. A K that is not tall is first solved unscaled: the method for a square one equilibrates by itself, and a
    wide one must give the x of least norm in the user's units.
    """
    rows, columns = problem.N.K.shape
    if controls.image_tolerance or problem.prior:
        return False
    if problem.quadratic:
        tests_error = controls.xtol is not None or problem.normal_rhs is not None
        determined = rows > columns or problem.normal_rhs is not None or (square_too and rows == columns)
        if not (tests_error and determined):
            return False
    return not problem.is_damped


@dataclass(frozen=True, eq=False)
class ColumnScaling:
    """The change of variables ``x = scales · z``. The scales are powers of two, so bounds still hold exactly."""

    #: The normal operator for z.
    N: Normal
    scales: NDArray

    @classmethod
    def find(cls, problem: InverseProblem) -> "ColumnScaling | None":
        """Return the scaling, if the columns need one. Those of a blur differ only at its edges, and never do."""
        found = None if problem.N.exact_blur else equilibrated(problem.N, problem.weights)
        return None if found is None else cls(*found)

    def problem(self, given: InverseProblem) -> InverseProblem:
        """Return the problem for z."""
        lower = None if given.bounds.lower is None else given.bounds.lower / self.scales
        upper = None if given.bounds.upper is None else given.bounds.upper / self.scales
        normal_rhs = None if given.normal_rhs is None else given.normal_rhs * self.scales
        P = given.P
        if P is not None:
            P = diagonal_operator(1 / self.scales).dot(reshaped(P, P.dims, self.scales.shape))
        B = given.B.astype(np.result_type(given.dtype, np.float64), copy=False)
        return replace(
            given, N=self.N, B=B, P=P, bounds=Bounds(lower, upper), normal_rhs=normal_rhs, column_scales=self.scales
        )

    def controls(self, given: Controls) -> Controls:
        """Return the controls for z."""
        start = None if given.x0 is None else given.x0 / self.scales
        callback = given.callback
        if callback is None:
            return replace(given, x0=start)
        return replace(given, x0=start, callback=lambda Z: callback(self.solution(Z)))

    def solution(self, Z: NDArray) -> NDArray:
        """Return x, given a stack of z."""
        return Z * self.scales
