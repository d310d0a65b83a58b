"""Solving where b is: whether a problem can be iterated on there, and the way in and out for another library's b."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from kronprec._util.device_array import on_host, placed, wrapped
from kronprec._util.libraries import Place, eagerly
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import ROUNDINGS, Operator
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.result import Result

AnyResult = TypeVar("AnyResult", bound=Result)


def needs_host(problem: InverseProblem) -> str:
    """Return what keeps the problem from being iterated on in its place, or an empty string if nothing does."""
    place = problem.place
    assert place
    if place.library == "numpy":  # JAX has called back.
        return "JAX's tracing"
    if not problem.quadratic:
        return "bounds, a prior or Poisson noise"
    if not place.has_double:
        return "double precision"
    if problem.variables and problem.variables.converts:
        return "an operator that is linear over the reals only"
    return "" if problem.N.K.mixed_precision or _multiplies_in(problem.N.K, place) else "the operator"


def _multiplies_in(K: Operator, place: Place) -> bool:
    """Tell by trial whether K's products are the same in this place. PyLops' operators fail there in many ways."""
    X = generator().standard_normal((1, *K.dims))
    for adjoint in (False, True):
        expected = K.apply(X, adjoint)
        try:
            found = on_host(K.apply(placed(X, place), adjoint))
        except Exception:
            return False
        if not norm(found - expected) <= ROUNDINGS * np.finfo(K.dtype).eps * norm(expected):
            return False
        X = expected
    return True


def solved_in_place_of_b(solver: Callable[..., AnyResult], arguments: dict[str, Any]) -> AnyResult:
    """Call `pcgls` or `solve` on another library's b. Return x in that library, with a plan that says where it ran."""
    b = arguments["b"]
    given = {name: on_host(value, name) for name, value in arguments.items() if name != "b"}
    users = Place(b)

    def to_user(x: Any) -> Any:
        X = placed(x, users)
        return users.xp.astype(X.value, users.own_type(X.dtype), copy=False)

    callback = given["callback"]
    if callable(callback):
        given["callback"] = lambda x: callback(to_user(x))
    with eagerly("b", b):
        place = Place(b)
        result = solver(b=wrapped(b, place), **given)
        x = to_user(result.x)
    assert result.plan
    notes = [result.plan.why, f"it iterated on {place}" if place.iterated else f"it ran on the host, for {place}"]
    if place.copied:
        notes.append(f"copies were made to the host and back for {' and '.join(sorted(place.copied))}")
    return replace(result, x=x, plan=replace(result.plan, why="; ".join(notes)))
