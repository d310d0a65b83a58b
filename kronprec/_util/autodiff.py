"""Giving PyTorch or JAX the gradient of a function that they are not to follow, such as an iteration."""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.libraries import is_torch

#: Arrays of one of the two libraries.
Arrays = Sequence[Any]
Forward = Callable[[Arrays], Arrays]
#: Given the parameters, the outputs, and the loss's gradient g for the first output x, so that ``δloss = Re⟨g, δx⟩``,
#: it returns a real function of the parameters that has the same gradient as the loss.
Surrogate = Callable[[Arrays, Arrays, Any], Callable[[Arrays], Any]]


def with_gradient(forward: Forward, surrogate: Surrogate, parameters: Arrays) -> Arrays:
    """Return ``forward(parameters)``, whose first output can be differentiated once, in reverse mode."""
    if is_torch(parameters[0]):
        return _torch_function().apply(forward, surrogate, *parameters)
    jax = sys.modules["jax"]

    def with_outputs(parameters: Arrays) -> tuple[Arrays, tuple[Arrays, Arrays]]:
        parameters = list(map(jax.numpy.asarray, parameters))  # JAX hands a Python number back as one.
        outputs = forward(parameters)
        return outputs, (parameters, outputs)

    def backward(kept: tuple[Arrays, Arrays], cotangents: Arrays) -> tuple[Arrays]:
        parameters, outputs = kept
        scalar = surrogate(parameters, outputs, cotangents[0].conj())  # JAX's cotangent is the conjugate of g.
        return (jax.grad(scalar, allow_int=True)(parameters),)

    function = jax.custom_vjp(lambda parameters: with_outputs(parameters)[0])
    function.defvjp(with_outputs, backward)
    return function(list(parameters))


@cache
def _torch_function() -> Any:
    torch = sys.modules["torch"]

    class Implicit(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(context: Any, forward: Forward, surrogate: Surrogate, *parameters: Any) -> Arrays:
            outputs = [each.clone() for each in forward([each.detach() for each in parameters])]  # No views.
            context.surrogate = surrogate
            context.count = len(parameters)
            context.save_for_backward(*parameters, *outputs)
            context.mark_non_differentiable(*outputs[1:])
            return tuple(outputs)

        @staticmethod
        def backward(context: Any, g: Any, *_: Any) -> Arrays:
            if torch.is_grad_enabled():
                raise NotImplementedError("A solve has no second derivatives here; leave out create_graph=True.")
            saved = [each.detach() for each in context.saved_tensors]
            parameters = saved[: context.count]
            scalar = context.surrogate(parameters, saved[context.count :], g)
            needs = context.needs_input_grad[2:]
            leaves = [each.detach().requires_grad_(needed) for each, needed in zip(parameters, needs, strict=True)]
            with torch.enable_grad():
                gradients = iter(torch.autograd.grad(scalar(leaves), [each for each in leaves if each.requires_grad]))
            return None, None, *(next(gradients) if needed else None for needed in needs)

    return Implicit


def on_host_later(function: Callable[[list[NDArray]], Sequence[NDArray]], arrays: Arrays, like: Arrays) -> Arrays:
    """Have JAX call a NumPy function once these traced arrays have values. Its results have the types of `like`."""
    jax = sys.modules["jax"]
    results = [jax.ShapeDtypeStruct(each.shape, jax.dtypes.canonicalize_dtype(each.dtype)) for each in like]

    def call(*values: Any) -> list[NDArray]:
        found = function([np.array(value) for value in values])
        return [np.asarray(each, result.dtype) for each, result in zip(found, results, strict=True)]

    return jax.pure_callback(call, results, *arrays, vmap_method="sequential")
