"""An operator whose PSF or factors require a gradient in PyTorch, or are traced by JAX."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import on_host, place_of, wrapped
from kronprec._util.libraries import Place, is_traced
from kronprec.operators.base import Operator, owned


class Traceable(Operator):
    """An operator whose constructor returns a `TracedOperator` if its first argument holds a traced array."""

    #: That argument's name, and within how many lists its arrays lie.
    _traceable: ClassVar[tuple[str, int]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        name, depth = cls._traceable
        first = args[0] if args else kwargs.get(name)
        if cls is not cls._stored_class or not any(map(is_traced, _leaves(first, depth))):
            return super().__new__(cls)
        kwargs.pop(name, None)
        if isinstance(kwargs.get("center"), str):
            raise ValueError('center="peak" has no gradient; give the centre of a PSF that is traced as indices.')
        return TracedOperator(lambda value: cls(value, *args[1:], **kwargs), first, depth)

    def product_with(self, first: Any, stack: NDArray, adjoint: bool) -> NDArray:
        """Multiply as the operator with this first argument would, by steps that a library can follow.

        :meta private:
        """
        raise NotImplementedError


def _leaves(nested: Any, depth: int) -> list[Any]:
    if not depth:
        return [nested]
    return [leaf for each in nested for leaf in _leaves(each, depth - 1)] if isinstance(nested, list | tuple) else []


def _mapped(function: Callable[[Any], Any], nested: Any, depth: int) -> Any:
    return [_mapped(function, each, depth - 1) for each in nested] if depth else function(nested)


def stand_in(traced: Any) -> NDArray:
    """Return ones in the shape and the type of an array that may have no values yet."""
    return np.ones(traced.shape, wrapped(traced).dtype)


class TracedOperator(Operator):
    """It keeps its `parameters` by reference, and takes their values anew in each product. It has none in NumPy."""

    def __init__(self, build: Callable[[Any], Traceable], first: Any, depth: int) -> None:
        self.parameters = [leaf for leaf in _leaves(first, depth) if is_traced(leaf)]
        self._build = build
        self._depth = depth
        #: The first argument, with None for each parameter.
        self._constants = _mapped(lambda leaf: None if is_traced(leaf) else owned(on_host(leaf)), first, depth)
        #: The operator with ones for parameters, which has the right geometry.
        self._template = self.at([stand_in(each) for each in self.parameters])
        super().__init__(self._template.dims, self._template.dimsd, self._template.dtype)
        self.complex_valued = self._template.complex_valued
        if hasattr(self._template, "crop"):
            self.crop = self._template.crop

    def _first(self, values: Sequence[Any]) -> Any:
        remaining = iter(values)
        return _mapped(lambda leaf: next(remaining) if leaf is None else leaf, self._constants, self._depth)

    def at(self, values: Sequence[Any]) -> Traceable:
        """Return the ordinary operator for these values of the parameters, which are not traced."""
        return self._build(self._first(values))

    def with_parameters(self, parameters: Sequence[Any]) -> "TracedOperator":
        copy = object.__new__(TracedOperator)
        copy.__dict__ = self.__dict__ | {"parameters": parameters}
        return copy

    def _multiply(self, stack: NDArray, adjoint: bool) -> NDArray:
        place = place_of(stack)
        if place is None or place.library != Place(self.parameters[0]).library:
            raise TypeError(
                "This operator's PSF or factors require a gradient or are traced by JAX. So it takes only arrays of "
                "their library, or stands alone as the A of solve. For anything else, build it from constants: "
                "detach() them in PyTorch."
            )
        values = [wrapped(each, place) for each in self.parameters]
        return self._template.product_with(self._first(values), stack, adjoint)

    def _forward(self, X: NDArray) -> NDArray:
        return self._multiply(X, adjoint=False)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._multiply(Y, adjoint=True)

    def dot(self, x: Any) -> Any:
        return super().dot(Place(self.parameters[0]).put(x) if type(x) is np.ndarray else x)

    def __reduce__(self) -> NoReturn:
        raise TypeError("An operator whose PSF or factors require a gradient has no pickle; build it from constants.")

    def __repr__(self) -> str:
        return f"{repr(self._template)[:-1]}, traced>"
