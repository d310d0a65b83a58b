"""The gradient of a solve in PyTorch and JAX, by implicit differentiation: nothing of its iteration is kept.

`adjoint` has the mathematics. The library only sums over what it broadcast, and differentiates two products with A.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
from numpy.typing import NDArray

from kronprec._util.autodiff import Arrays, on_host_later, with_gradient
from kronprec._util.checks import Shape
from kronprec._util.device_array import on_host, placed, wrapped
from kronprec._util.libraries import Place, eagerly, is_foreign, is_traced
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.inversion.adjoint import NormalEquations, Sensitivity
from kronprec.inversion.devices import solved_in_place_of_b
from kronprec.operators.base import ROUNDINGS, Layout, Operator, owned
from kronprec.operators.traced import TracedOperator, stand_in
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.result import Plan
from kronprec.structure.normal import Normal

if TYPE_CHECKING:
    from kronprec.inversion.solve import Solution

#: The arguments of `solve` that have a gradient, beside the parameters of A.
_DIFFERENTIABLE = ("b", "damp", "weights", "background", "reference")


def is_for_another_library(arguments: dict[str, Any]) -> bool:
    """Tell whether b is another library's array, or something that has a gradient is traced."""
    if is_foreign(arguments["b"]) or isinstance(arguments["A"], TracedOperator):
        return True
    return any(is_traced(arguments[name]) for name in _DIFFERENTIABLE)


def solved_for_another_library(solve: Callable[..., "Solution"], arguments: dict[str, Any]) -> "Solution":
    """Return the result of `solve`, with an x that can be differentiated if anything is traced."""
    A = arguments["A"]
    traced = [arguments[name] for name in _DIFFERENTIABLE if is_traced(arguments[name])]
    traced += A.parameters if isinstance(A, TracedOperator) else []
    solution = ImplicitSolve(solve, arguments, traced).solution() if traced else solved_in_place_of_b(solve, arguments)
    return replace(solution, _problems=())


class ImplicitSolve:
    """One call of `solve` as a function of its parameters: b, any other traced argument, and then those of A."""

    def __init__(self, solve: Callable[..., "Solution"], arguments: dict[str, Any], traced: list[Any]) -> None:
        b = arguments["b"]
        self._place = Place(b if is_foreign(b) else traced[0])
        if any(Place(each).library != self._place.library for each in traced):
            raise TypeError("b and the arguments that require a gradient must all be arrays of one library.")
        if not is_foreign(b):
            b = self._place.put(np.ma.filled(np.ma.asarray(b) * 1.0, np.nan))
        self._solve = solve
        self._names = ["b", *(name for name in _DIFFERENTIABLE[1:] if is_traced(arguments[name]))]
        self._constants = {name: _constant(name, value) for name, value in arguments.items() if name not in self._names}
        self._A = arguments["A"] if isinstance(arguments["A"], TracedOperator) else None
        self._parameters = [b, *map(arguments.get, self._names[1:]), *(self._A.parameters if self._A else ())]
        #: The solution, if it has been found. While JAX only traces the solve, it is one for stand-ins.
        self._solution: Solution | None = None
        self._is_traced = False
        #: Products that tell whether the user's operators have changed since.
        self._responses: list[NDArray] = []

    def solution(self) -> "Solution":
        x, iterations, converged, damp, _ = with_gradient(self._forward, self._surrogate, self._parameters)
        assert self._solution
        assert self._solution.plan
        given = self._given(self._parameters)["damp"]
        damp = damp if given is None else given  # As an output, one that was chosen refuses its gradient too.
        if not self._is_traced:
            return replace(self._solution, x=x, damp=damp)
        why = "JAX is tracing the solve, which will copy its arguments to the host and run there"
        return replace(
            self._solution,
            x=x,
            iterations=iterations,
            converged=converged,
            damp=damp,
            reason="traced",
            error=None,
            plan=Plan("traced", why, self._solution.plan.memory),
            preconditioner=None,
            _history=_no_history,
        )

    def _given(self, values: Arrays) -> dict[str, Any]:
        return self._constants | dict(zip(self._names, values, strict=False))

    def _solved(self, values: Arrays, **changes: Any) -> "Solution":
        """Solve for values that are not traced. They are NumPy's where JAX calls back."""
        arguments = self._given(values) | changes
        if self._A:
            arguments["A"] = self._A.at(values[len(self._names) :])
        if is_foreign(values[0]):
            return solved_in_place_of_b(self._solve, arguments)
        return self._solve(**arguments | {"b": wrapped(values[0])})

    def _posed(self, values: Arrays, **changes: Any) -> "Solution":
        """Return the result of a solve that sets up, and takes no step."""
        return self._solved(values, rtol=0, maxiter=0, callback=None, show=False, **changes)

    def _forward(self, parameters: Arrays) -> Arrays:
        """Return x, the iterations, whether it converged, the damp, and x's error."""

        def outputs(solution: "Solution") -> list[Any]:
            error = math.inf if solution.error is None else solution.error
            return [solution.x, *map(np.array, (solution.iterations, solution.converged, solution.damp, error))]

        if not any(map(is_traced, parameters)):
            self._solution = self._solved(parameters)
            self._responses = _responses(self._solution._problems[0].N)  # noqa: SLF001
            x, *scalars = outputs(self._solution)
            return [x, *map(self._place.put, scalars)]
        # Stand-ins show the shape and the type of x, and any mistake in the other arguments.
        stand_ins = [stand_in(each) for each in parameters]
        self._solution = self._posed(stand_ins, damp=1.0, rule=None, noise_norm=None, method=None)
        self._is_traced = True
        return on_host_later(lambda values: outputs(self._solved(values)), parameters, outputs(self._solution))

    def _surrogate(self, parameters: Arrays, outputs: Arrays, g: Any) -> Callable[[Arrays], Any]:
        """Return a function of the parameters that is linear but for A's products, and has the loss's gradient."""
        assert self._solution
        problem = self._solution._problems[0]  # noqa: SLF001
        self._check_differentiable(problem)
        N = problem.N
        x, _, converged, _, error = outputs
        place = Place(x)
        X = _stack(x, N.dims, place)
        data = np.broadcast_to(np.zeros((), X.dtype), (len(X), *N.dimsd))
        like = {"b": data, "background": data, "weights": data.real, "reference": X, "damp": np.zeros((), X.real.dtype)}
        templates = [like[name] for name in self._names] + ([X, data] if self._A else [])
        if any(map(is_traced, (*parameters, g))):

            def later(values: list[NDArray]) -> list[NDArray]:
                x, converged, error, g, *parameters = values
                return self._factors(self._posed(parameters, method="pcgls"), parameters, x, converged, error, g, None)

            factors = on_host_later(later, [x, converged, error, g, *parameters], templates)
        else:
            self._check_unchanged(N)
            with eagerly("x", x):
                found = self._factors(self._solution, parameters, x, converged, error, g, Place(x))
                factors = [placed(each, place).astype(t.dtype).value for each, t in zip(found, templates, strict=True)]

        def scalar(parameters: Arrays) -> Any:
            stacks = [wrapped(each, place) for each in factors]
            named = zip(self._names, parameters, strict=False)
            values = [_stack(value, like[name].shape[1:], place) for name, value in named]
            pairs = list(zip(stacks, values, strict=False))
            if self._A:
                A = self._A.with_parameters(parameters[len(self._names) :])
                WAU, *_, U, WR = stacks
                pairs += [(WR, _times(A, U, N.dimsd)), (-WAU, _times(A, X, N.dimsd))]
            return sum((factor.conj() * value).sum().real.value for factor, value in pairs)

        return scalar

    def _factors(
        self, solution: "Solution", parameters: Arrays, x: Any, converged: Any, error: Any, g: Any, place: Place | None
    ) -> list[NDArray]:
        """Return the gradient for each named parameter; and then, for those of A, u and the weighted residual."""
        if not converged:
            raise ValueError(
                "The solve did not converge, so its x is not the solution that would be differentiated. Raise maxiter, "
                "damp or rtol."
            )
        place = place if place and place.has_double else None
        problems = solution._problems  # noqa: SLF001
        if problems[0].P is None:
            problems = [replace(each, P=cast(Operator, solution.preconditioner)) for each in problems]
        N = problems[0].N
        G = _stack(g, N.dims, place)
        if not np.isfinite(G).all():
            raise ValueError("The loss's gradient for x holds NaN or infinity, so the solve cannot pass it on.")
        given = self._given(parameters)
        B = _stack(given["b"], N.dimsd, place) - _stack(given["background"], N.dimsd, place)
        reference = _stack(0.0 if given["reference"] is None else given["reference"], N.dims, place)
        equations = NormalEquations(problems, given["rtol"])
        found = Sensitivity.of(equations, B, reference, G, _stack(x, N.dims, place), float(error))
        found = found.refined_for([*self._names, "A"] if self._A else self._names)
        return [*map(found.gradient, self._names), *((found.u.X, found.WR) if self._A else ())]

    def _check_unchanged(self, N: Normal) -> None:
        for before, now in zip(self._responses, _responses(N), strict=False):
            if norm(now - before) > ROUNDINGS * np.finfo(N.K.dtype).eps * norm(before):
                raise RuntimeError("The entries of A or of the regularizer changed between the solve and its gradient.")

    def _check_differentiable(self, problem: InverseProblem) -> None:
        given = self._constants
        P = given["preconditioner"]
        has_own_damp = getattr(P, "damp", None) is not None and given["rule"] is None and given["noise_norm"] is None
        if not problem.quadratic:
            unmet = "with bounds, a prior or Poisson noise"
        elif given["covariance"] is not None:
            unmet = "with a covariance"
        elif problem.variables and problem.variables.converts:
            unmet = "with an operator that is linear over the reals only"
        elif "damp" not in self._names and given["damp"] is None and not has_own_damp:
            unmet = "that chooses its own damp (pass one, such as an earlier result's)"
        else:
            return
        raise NotImplementedError(f"A solve {unmet} has no gradient here. To use its x as a constant, detach it.")


def _constant(name: str, value: Any) -> Any:
    """Return an argument with its arrays copied to the host, also within lists. Refuse one that is traced."""
    if type(value) in (list, tuple):
        return type(value)(_constant(name, each) for each in value)
    return owned(on_host(value, name))


def _responses(N: Normal) -> list[NDArray]:
    """Return one product with each operator that is the user's own, and so is kept by reference."""
    x = generator().standard_normal((1, *N.dims))
    of_operator = [] if N.native else [N.K.apply_flat(x)]
    return [*of_operator, N.penalty.gram(x)] if N.penalty.name == "custom" else of_operator


def _stack(value: Any, dims: Shape, place: Place | None) -> NDArray:
    """Return one number as it is, and an image or a batch as a stack, in this place."""
    array = wrapped(value, place) if place and is_foreign(value) else placed(np.asarray(on_host(value)), place)
    return Layout.read("x", array, dims)[0] if array.ndim else array


def _times(A: Operator, X: NDArray, dimsd: Shape) -> NDArray:
    return A.apply_flat(X).reshape(len(X), *dimsd)


def _no_history() -> NoReturn:
    raise ValueError("A solve that JAX traces keeps no histories; call it outside jit and vmap for those.")
