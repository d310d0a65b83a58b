"""The problems of one call of `solve`, each solved in the variables that suit it, with the set-ups they share."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kronprec.inversion.engine import Engine
from kronprec.inversion.kriging import KRIGING, Kriging, prefers_measurements
from kronprec.inversion.null_space import settled
from kronprec.inversion.objective import Objective
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Report, Result, continued
from kronprec.structure.covariance_operator import CovarianceOperator
from kronprec.structure.real_form import ChangeOfVariables


class MemberSolver:
    """Its problems, controls and results are all in x. The variables that it solves in do not show."""

    def __init__(
        self, variables: ChangeOfVariables, objective: Objective, covariance: CovarianceOperator | None, n_rhs: int
    ) -> None:
        """The `variables` are those without the covariance. So many right-hand sides share their weights, or else 1."""
        self._plain = variables
        self._objective = objective
        self._covariance = covariance
        self._n_rhs = n_rhs
        self._engine: Engine | None = None
        self._kriging: Kriging | None = None
        #: The preconditioner that was built for the latest problem, if it is one for x.
        self.built: Preconditioner | None = None

    @cached_property
    def _variables(self) -> ChangeOfVariables:
        return ChangeOfVariables(self._plain.given, self._covariance.factored) if self._covariance else self._plain

    def working(self, problem: InverseProblem, method: str | None) -> InverseProblem:
        """Return it with its covariance, if it is to be kriged; and otherwise in the variables that it is solved in."""
        may_krige = self._covariance and problem.P is None and not self._plain.converts
        if method == KRIGING and not may_krige:
            raise ValueError(
                f"method={KRIGING!r} does not apply: it is for a quadratic problem with a covariance, with no "
                "preconditioner, and with an A that is linear over the complex numbers."
            )
        if may_krige and method in (None, KRIGING):
            kriged = replace(problem, covariance=self._covariance)
            if method or prefers_measurements(kriged.measurements, self._n_rhs):
                return kriged
        return problem.converted(self._variables)

    def solve(self, problem: InverseProblem, controls: Controls, show: bool) -> Result:
        """Solve one of the problems that a batch was split into."""
        report = Report("normal residual" if self._objective.quadratic else "change") if show else None
        controls = replace(controls, monitor=report)
        if self._n_rhs == 1:  # One member's set-up is not held while the next one's is built.
            self._engine = None
            self._kriging = None
            self.built = None
        working = (
            replace(problem, covariance=self._covariance) if self._kriging else self.working(problem, controls.method)
        )
        result = self._by_kriging(working, controls) if working.covariance else self._by_engine(working, controls)
        if report:
            report.finish(result.reason)
        return result

    def _by_kriging(self, problem: InverseProblem, controls: Controls) -> Result:
        self._kriging = self._kriging or Kriging(problem.measurements, self._n_rhs)
        result, _ = self._kriging.solve(problem.measurements.weighted(problem.B), controls)
        assert self._covariance
        if result.reason != "breakdown" or controls.method or not self._covariance.is_cheap_to_factor:
            return result
        # With no noise, measurements may contradict each other. The eigenvectors' side gives their least squares fit.
        again = replace(controls.after(result.x, result.iterations), x0=None)
        second = self._by_engine(problem.converted(self._variables), again)
        return continued(result, second, "the measurements' covariance is singular to rounding")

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
        result = settled(problem, result)
        if problem.P is None and not (variables.covariance or variables.complex_x):
            self.built = self._engine.preconditioner(result)
        return replace(result, x=variables.solution(result.x))

    def _check_determined(self, problem: InverseProblem, result: Result | None = None) -> None:
        """Refuse a damp of 0 where the regulariser was to decide what the data leaves open."""
        regularizer = self._objective.regularizer
        if problem.N.damp or (isinstance(regularizer, str) and regularizer == "identity"):
            return
        rows, columns = problem.N.K.shape
        measured = rows if problem.weights is None else np.count_nonzero(problem.weights)
        if measured < columns or (result is not None and result.reason == "singular"):
            raise ValueError(
                "damp=0 switches the regularizer off, but the data does not determine x. To fit the data closely and "
                "let the regularizer fill in the rest, give a small damp, such as 1e-3 of ‖A‖. For the x of least "
                "norm, leave the regularizer out."
            )
