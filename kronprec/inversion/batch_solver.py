"""The problems of one call of `solve`, each solved in the variables that suit it, with the set-ups they share."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.libraries import Place
from kronprec.inversion.batches import RightHandSides
from kronprec.inversion.engine import Engine, unstarted
from kronprec.inversion.kriging import KRIGING, Kriging, prefers_measurements
from kronprec.inversion.least_squares import read_noise_norm, stack_callback
from kronprec.inversion.null_space import settled
from kronprec.inversion.parameter_choice.discrepancy import corrected_damp
from kronprec.inversion.parameter_choice.rules import Rule
from kronprec.inversion.parameter_choice.sampling import chosen_damp
from kronprec.inversion.plan import USUAL_DAMP, outline
from kronprec.inversion.together import solved_together
from kronprec.operators.base import Layout, Operator
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Controls, InverseProblem, Setups
from kronprec.solvers.result import Report, Result, continued, joined
from kronprec.structure.covariance_operator import CovarianceOperator
from kronprec.structure.real_form import ChangeOfVariables

#: The members of a batch share this many set-ups, which is as many as one solve makes. More would only hold memory.
_SETUPS = 4


class BatchSolver:
    """It takes and returns x. The variables that it solves in do not show."""

    def __init__(
        self,
        batch: RightHandSides,
        variables: ChangeOfVariables,
        covariance: CovarianceOperator | None,
        P: Operator | None,
        controls: Controls,
        place: Place | None,
        in_turn: bool,
    ) -> None:
        """The `variables` are those without the covariance. Members with weights may have to be solved `in_turn`."""
        self._batch = batch
        self._plain = variables
        self._covariance = covariance
        self._P = P
        self._place = place
        self._controls = replace(controls, setups=Setups(_SETUPS))
        self._groups = batch.groups(in_turn)
        #: The right-hand sides that share a set-up.
        self._n_rhs = len(batch.B) if batch.shares_weights else 1
        self._engine: Engine | None = None
        self._kriging: Kriging | None = None
        #: The preconditioner that was built for the latest problem, if it is one for x.
        self.built: Preconditioner | None = None

    @property
    def other_memory(self) -> int:
        """A plan is for one problem. Each member of the others holds its data and its weights, and copies of x."""
        rows, columns = self._batch.N.K.shape
        return (len(self._batch.B) - self._groups[0].stop) * np.dtype(float).itemsize * (2 * rows + 3 * columns)

    def check_room(self, damp: float | None) -> None:
        """Refuse what will not fit before the damp is searched for, or any member is solved."""
        if damp is None or self.other_memory:
            first = self._working(self._problem(self._groups[0], guessed=False))
            expected = USUAL_DAMP * first.N.norm if damp is None else damp
            outline(first.at(expected), self._controls, extra=self.other_memory)

    def chosen_damp(self, rule: Rule | None, noise_norm: ArrayLike | None) -> tuple[float, float]:
        """Return one damp for all, and the bytes that took. By default the weighted noise has a variance of 1."""
        batch = self._batch
        given = (self._problem(members, guessed=True).on_host("the choice of damp") for members in self._groups)
        problems = list(map(self._working, given))
        if noise_norm is None:
            counts = (
                batch.B[each].size if batch.W is None else np.count_nonzero(batch.W[each]) for each in self._groups
            )
            return chosen_damp(problems, rule, list(map(math.sqrt, counts)))
        norms = read_noise_norm(noise_norm, len(batch.B))
        damp, memory = chosen_damp(problems, rule, [math.hypot(*norms[members]) for members in self._groups])
        return corrected_damp(problems, damp, math.hypot(*norms)), memory

    def solve(self, damp: float, callback: Callable[[NDArray], object] | None, layout: Layout, show: bool) -> Result:
        """Solve them all. The callback sees x in the user's `layout`, or one member at a time."""
        together = None if callback or show else self._together(damp)
        if together:
            return replace(together, x=self._batch.solution(slice(None), together.x))
        layout = replace(layout, batch=layout.batch and len(self._groups) == 1)
        results: list[Result] = []
        for members in self._groups:
            problem = self._problem(members, self._starts_from_data(members)).at(damp)
            to_user = partial(self._batch.solution, members)
            start = self._batch.start(self._controls.x0, members)
            if results and results[-1].reason == "callback":
                result = unstarted(problem, start)
            else:
                controls = replace(self._controls, x0=start, callback=stack_callback(callback, to_user, layout))
                with _naming(members, len(self._groups)):
                    result = self._solve_one(problem, controls, show)
            results.append(replace(result, x=to_user(result.x)))
        return joined(results)

    def problems(self, damp: float) -> list[InverseProblem]:
        """Return each group's problem in x, with the variables that it would be converted to."""
        given = (self._problem(members, guessed=False).at(damp) for members in self._groups)
        return [replace(problem, variables=self._plain) for problem in given]

    def _together(self, damp: float) -> Result | None:
        batch = self._batch
        controls = self._controls
        is_plain = batch.objective.quadratic and not (self._covariance or self._plain.converts) and self._P is None
        if batch.W is None or len(batch.B) == 1 or not is_plain or controls.method or controls.maxiter == 0:
            return None
        W = batch.W[:1] if batch.shares_weights else batch.W
        return solved_together(replace(batch.N, damp=damp), batch.whole_data(), W, controls)

    def _starts_from_data(self, members: slice) -> bool:
        """Tell whether the method may start from b, whose gaps then need a guess. PCGLS does not."""
        batch = self._batch
        if batch.W is None or self._covariance or self._P is not None or members.stop - members.start > 1:
            return False
        return not batch.objective.quadratic or batch.N.exact_blur is not None

    def _problem(self, members: slice, guessed: bool) -> InverseProblem:
        problem = replace(self._batch.problem(members, guessed), P=self._P, place=self._place)
        return problem.on_host("the covariance") if self._covariance else problem

    @cached_property
    def _variables(self) -> ChangeOfVariables:
        return ChangeOfVariables(self._plain.given, self._covariance.factored) if self._covariance else self._plain

    def _working(self, problem: InverseProblem) -> InverseProblem:
        """Return it with its covariance, if it is to be kriged; and otherwise in the variables that it is solved in."""
        method = self._controls.method
        may_krige = self._covariance and problem.P is None and not self._plain.converts
        if method == KRIGING and not may_krige:
            raise ValueError(
                f"method={KRIGING!r} does not apply: it is for a quadratic problem with a covariance, with no "
                "preconditioner, and with an A that is linear over the complex numbers."
            )
        if may_krige and method in (None, KRIGING) and self._engine is None:
            kriged = replace(problem, covariance=self._covariance)
            if method or self._kriging or prefers_measurements(kriged.measurements, self._n_rhs):
                return kriged
        return problem.converted(self._variables)

    def _solve_one(self, problem: InverseProblem, controls: Controls, show: bool) -> Result:
        report = Report("normal residual" if problem.quadratic else "change") if show else None
        controls = replace(controls, monitor=report)
        if self._n_rhs == 1:  # One member's set-up is not held while the next one's is built.
            self._engine = None
            self._kriging = None
            self.built = None
        working = self._working(problem)
        result = self._by_kriging(working, controls) if working.covariance else self._by_engine(working, controls)
        if report:
            report.finish(result.reason)
        return result

    def _by_kriging(self, problem: InverseProblem, controls: Controls) -> Result:
        self._kriging = self._kriging or Kriging(problem.measurements, self._n_rhs, may_give_up=not controls.method)
        result, _ = self._kriging.solve(problem.measurements.weighted(problem.B), controls)
        assert self._covariance
        if result.reason not in ("breakdown", "restart") or controls.method or not self._covariance.is_cheap_to_factor:
            return result
        # With no noise, measurements may contradict each other. The eigenvectors' side gives their least squares fit.
        again = replace(controls.after(result.x, result.iterations), x0=None)
        second = self._by_engine(problem.converted(self._variables), again)
        return continued(result, second, "the measurements' covariance is too ill-conditioned")

    def _by_engine(self, problem: InverseProblem, controls: Controls) -> Result:
        variables = self._variables
        callback = controls.callback
        controls = replace(controls, x0=variables.unknowns(controls.x0))
        if callback:
            controls = replace(controls, callback=lambda Z: callback(variables.solution(Z)))
        self._check_determined(problem)
        self._engine = self._engine or Engine(problem, controls, max(self._n_rhs, len(problem.B)))
        result = self._engine.solve(problem, controls)
        self._check_determined(problem, result)
        built = self._engine.preconditioner(result) if problem.P is None else None
        result = settled(problem, result, built)
        # Where N is singular, it could lead a later solve to another of the minimisers.
        is_reusable = result.reason != "singular" and not (variables.covariance or variables.complex_x)
        self.built = built if is_reusable else None
        return replace(result, x=variables.solution(result.x))

    def _check_determined(self, problem: InverseProblem, result: Result | None = None) -> None:
        """Refuse a damp of 0 where the regulariser was to decide what the data leaves open."""
        regularizer = self._batch.objective.regularizer
        if problem.N.damp or (isinstance(regularizer, str) and regularizer == "identity"):
            return
        if problem.measured < problem.N.K.shape[1] or (result is not None and result.reason == "singular"):
            raise ValueError(
                "damp=0 switches the regularizer off, but the data does not determine x. To fit the data closely and "
                "let the regularizer fill in the rest, give a small damp, such as 1e-3 of ‖A‖. For the x of least "
                "norm, leave the regularizer out."
            )


@contextmanager
def _naming(members: slice, groups: int) -> Iterator[None]:
    """Tell in a refusal which member of a batch it is for."""
    try:
        yield
    except ValueError as error:
        if groups > 1:
            error.add_note(f"This is for member {members.start} of the batch, counted from 0.")
        raise
