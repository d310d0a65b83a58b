"""Reading an operator: its expression is walked, and each leaf is probed."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec.operators.base import Adjoint, Operator, as_operator, describe, sealed
from kronprec.operators.blur import BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.varying import VaryingBlurOperator
from kronprec.structure import form as forms
from kronprec.structure.expression import evaluate, input_dims, is_real_linear, split, stated_blur, with_true_fields
from kronprec.structure.form import Form
from kronprec.structure.probes import LONGEST_AXIS, ImageProbe, Probe, complex_blur
from kronprec.structure.recovery import is_short_sum, recovered_terms

#: Reading an operator holds about so many vectors of its input and of its output.
_VECTORS = 6


class UnreadableError(Exception):
    """An operator has no structure that we know; the message says which, and why."""

    def __init__(self, message: str, wants: str = "") -> None:
        super().__init__(message)
        #: The argument that might reveal one: ``"dims"`` or ``"dimsd"``.
        self.wants = wants


@dataclass(frozen=True)
class Part:
    """One summand ``Aᵀ W A`` of a normal operator. W is diagonal: one number, or a weight for each output of A."""

    form: Form
    weights: NDArray | float = 1.0


def read_shapes(K: Operator, dims: Any, dimsd: Any, name: str = "K") -> tuple[Shape, Shape]:
    """Return the shapes of the input and the output: those given, which must fit, or else the operator's own."""
    shapes = []
    for label, given, own, lines in ("dims", dims, K.dims, "columns"), ("dimsd", dimsd, K.dimsd, "rows"):
        shape = own if given is None else check.shape(label, given)
        if math.prod(shape) != math.prod(own):
            raise ValueError(
                f"{label} {shape} holds {math.prod(shape)} pixels, but {name} has {math.prod(own)} {lines}."
            )
        if isinstance(K, Structured) and shape != own:
            raise ValueError(f"{label} is {shape}, but the operator's own is {own}; leave it out.")
        shapes.append(shape)
    if dimsd is None and len(K.dimsd) == 1 and K.shape[0] == K.shape[1]:
        shapes[1] = shapes[0]
    return shapes[0], shapes[1]


class Reader:
    """Reads one operator, called `name` in errors, and keeps the probes of its leaves so that none is repeated."""

    def __init__(self, A: Any, name: str = "K") -> None:
        self.A = as_operator(A, name)
        self.name = name
        self._probes: dict[int, Probe] = {}
        #: About how many products it would take to recover the Kronecker terms of the opaque leaves that were seen.
        self.recoveries = 0
        #: Whether it is one of our own operators, whose products are fast and need no check.
        self.native = isinstance(self.A, Structured) and self.A.dtype.kind != "c"

    def checked(self) -> "Reader":
        """Make the dot test, and take the operator as a leaf if its expression is not what it seems."""
        if not self.native and self.stated is None:
            size = _VECTORS * self.A.dtype.itemsize * sum(self.A.shape)
            check_room(f"Reading {self.name}, which is {describe(self.A.shape)},", size, "take a smaller piece")
            if is_real_linear(self.A) or (self.A.dtype.kind != "c" and self.probe(self.A).y.dtype.kind == "c"):
                self.A = with_true_fields(self.A)
            probe = self.probe(self.A)
            probe.check_adjoint()
            if split(self.A).kind != "leaf" and not probe.predicts(evaluate(self.A, probe.x)):
                self.A = sealed(self.A)
        return self

    @property
    def norm(self) -> float:
        """Roughly ‖A‖. For the user's operator it is what the dot test's two products show, which may be low."""
        return (self.stated or self.A).norm if self.native or self.stated else self.probe(self.A).norm

    @cached_property
    def stated(self) -> BlurOperator | None:
        """The blur that its class makes it, which takes no product to read."""
        return stated_blur(self.A)

    def complex_blur(self, dims: Shape, dimsd: Shape) -> BlurOperator | None:
        """Return the blur by a complex PSF that it equals."""
        if self.A.dtype.kind != "c" or not self.A.clinear:
            return None
        if self.stated:
            return self.stated if self.stated.dtype.kind == "c" and self.stated.dims == dims else None
        return None if self.probe(self.A).real or dims != dimsd else complex_blur(self.probe(self.A), dims)

    def probe(self, A: Operator) -> Probe:
        """Return the probe of the operator, or of one of its operands."""
        key = id(getattr(A, "wrapped", A))  # The probe holds the operator, so no other can take its id.
        return self._probes.get(key) or self._probes.setdefault(key, Probe(A, self.name))

    def forget(self) -> None:
        """Let go of the probes, which hold several images each. One that is needed again is made again."""
        self._probes.clear()

    def parts(self, dims: Shape, dimsd: Shape) -> list[Part]:
        """Return the summands of AᵀA."""
        try:
            parts = self._parts([self.A], 1.0, dims, dimsd)
        except UnreadableError:
            if split(self.A).kind == "leaf":
                raise
            parts = [Part(self._leaf(self.A, dims, dimsd))]  # The whole may be simpler than its operands, as FᴴDF is.
        return [part for part in parts if np.any(part.weights)]

    def _parts(self, chain: list[Operator], weights: Any, dims: Shape, dimsd: Shape) -> list[Part]:
        """Peel the selections off the left of a product, as they only weight the pixels, and split its stacks."""
        if not chain:
            return [_part(forms.identity(dims), weights)]
        first, *rest = chain
        top = split(first)
        flat = (math.prod(dimsd),)
        if top.kind == "product" and top.scale.imag == 0 and np.ndim(weights) == 0 and top.scale.real > 0:
            parts = self._parts([*top.operands, *rest], weights, dims, dimsd)
            return [replace(part, form=forms.multiple(top.scale.real, part.form)) for part in parts]
        if top.kind == "product":
            return self._parts([*top.operands, *rest], abs(top.scale) ** 2 * weights, dims, dimsd)
        if top.kind == "stack":
            ends = np.cumsum([block.shape[0] for block in top.operands])[:-1]
            shares = np.split(weights, ends) if np.ndim(weights) else [weights] * len(top.operands)
            blocks = zip(top.operands, shares, strict=True)
            return [part for block, share in blocks for part in self._parts([block, *rest], share, dims, flat)]
        probed = top.kind == "leaf" and not _is_ours(first)
        if probed and (selection := self.probe(first).selection):
            return self._parts(rest, selection.weights(weights), dims, first.dims)
        if probed and np.ndim(weights) == 0 and (gram := self.probe(first).isometry):
            return self._parts(rest, gram * weights, dims, first.dims)  # A unitary factor drops out.
        return [_part(self._chain(chain, dims, dimsd), weights)]

    def form(self, A: Operator, dims: Shape, hint: Shape) -> Form:
        """Return the form of `A` on images of shape `dims`. `hint` is the output's shape, if it fits."""
        top = split(A)
        if top.kind == "leaf":
            return self._leaf(top.operands[0], dims, hint)
        hint = hint if len(hint) > 1 and math.prod(hint) == A.shape[0] else A.dimsd
        try:
            if top.scale.imag:
                raise UnreadableError(f"{self.name} is complex")
            if top.kind == "product":
                return forms.multiple(top.scale.real, self._chain(list(top.operands), dims, hint))
            if top.kind == "kronecker":
                return self._kronecker(*top.operands, dims=dims)
            if top.kind in ("row", "diagonal"):
                raise UnreadableError(f"{self.name} has blocks side by side")
            operands = [self.form(operand, dims, hint) for operand in top.operands]
            if top.kind == "sum" and operands[0].dimsd == operands[1].dimsd:
                return forms.total(*operands)
            if top.kind == "stack" and (stacked := forms.stack(operands)):
                return stacked
        except UnreadableError:
            if len(top.operands) == 1 and top.kind == "product":
                raise
        return self._leaf(A, dims, hint)

    def _chain(self, chain: list[Operator], dims: Shape, dimsd: Shape) -> Form:
        """Return the form of a product, passing each factor's output shape on to the next."""
        factors: list[Form] = []
        hints = [dimsd, *map(input_dims, chain[:-1])]
        for A, hint in zip(chain[::-1], hints[::-1], strict=True):
            factors.append(self.form(A, factors[-1].dimsd if factors else dims, hint))
        return reduce(lambda inner, outer: forms.product(outer, inner), factors)

    def _kronecker(self, *operands: Operator, dims: Shape) -> Form:
        counts = [count for count in range(1, len(dims)) if math.prod(dims[:count]) == operands[0].shape[1]]
        if not counts:
            raise UnreadableError(f"the factors of a Kronecker product do not match the image's shape {dims}")
        sides = []
        for A, shape in zip(operands, (dims[: counts[0]], dims[counts[0] :]), strict=True):
            if len(shape) == 1 and max(A.shape) <= LONGEST_AXIS and self.probe(A).real:
                sides.append(forms.of_term((self.probe(A).products(np.eye(shape[0])).real.T.astype(np.float64),)))
            else:
                sides.append(self.form(A, shape, A.dimsd))
        return forms.kronecker(*sides)

    def _leaf(self, A: Operator, dims: Shape, hint: Shape) -> Form:
        own = stated_blur(A) or A
        if own.dims == dims and isinstance(own, Structured):
            if own.dtype.kind == "c":
                raise UnreadableError(f"{self._called(A)} is complex")
            return forms.of_structured(own, partial(_stationary, own))
        if isinstance(A, Adjoint) and isinstance(A.H, Structured) and A.dims == dims:
            return forms.transpose(self._leaf(A.H, A.dimsd, dims))
        image = self.image_probe(A, dims, hint)
        what = self._called(A)
        probe = image.probe
        if not probe.real:
            raise UnreadableError(f"{what} is complex")
        selection = probe.selection
        if selection and (lines := selection.lines(dims, image.dimsd)):
            # On average a diagonal is a multiple of the identity, and a shift is a convolution.
            diagonal = dims == image.dimsd and all(np.array_equal(line, range(len(line))) for line in lines)
            mean = forms.multiple(math.sqrt(np.mean(selection.scale**2)), forms.identity(dims))
            blur = mean.blur if diagonal and selection.scale.min() >= 0 else lambda: image.exact_blur
            return Form(dims, image.dimsd, partial(selection.terms, lines, dims), blur)
        if len(dims) > 1 and (found := image.axis_matrix()):
            return _along(*found, image)
        K = image.exact_blur
        if K is not None:
            return forms.of_structured(K, lambda: K)
        if len(dims) == 1 and (found := image.axis_matrix()):
            return _along(*found, image)
        if is_short_sum(image):
            self.recoveries += sum(dims)
            return Form(dims, image.dimsd, cache(partial(recovered_terms, image)), lambda: image.interior_blur)
        if image.interior_blur is not None:
            return Form(dims, image.dimsd, None, lambda: image.interior_blur)
        raise UnreadableError(f"{what} is no convolution, selection or short Kronecker sum", "dims")

    def image_probe(self, A: Operator, dims: Shape, hint: Shape) -> ImageProbe:
        """Return the probe of `A` between images with equally many axes."""
        for shape in hint, A.dimsd, dims, (A.shape[0] // math.prod(dims[1:]), *dims[1:]):
            extra = len(shape) - len(dims)  # Leading axes, such as those of a stack of frames, merge into the first.
            if extra >= 0 and math.prod(shape) == A.shape[0]:
                return ImageProbe(self.probe(A), dims, (math.prod(shape[: extra + 1]), *shape[extra + 1 :]))
        raise UnreadableError(f"the shape of the output of {self._called(A)} is not known", "dimsd")

    def _called(self, A: Operator) -> str:
        inner = getattr(A, "wrapped", A)
        return self.name if A is self.A else f"{self.name}'s {describe(A.shape)} {type(inner).__name__.strip('_')}"


def _is_ours(A: Operator) -> bool:
    return isinstance(A.H if isinstance(A, Adjoint) else A, Structured) or stated_blur(A) is not None


def _part(form: Form, weights: Any) -> Part:
    return Part(form, weights.reshape(form.dimsd) if np.ndim(weights) else weights)


def _along(axis: int, A: Any, image: ImageProbe) -> Form:
    term = tuple(A if other == axis else forms.eye(size) for other, size in enumerate(image.dims))
    return forms.of_term(term, lambda: image.interior_blur)


def _stationary(K: Operator | None) -> BlurOperator | None:
    """Return a blur itself, the mean of a varying one, or the one that a sum was decomposed from."""
    if isinstance(K, KroneckerSum):
        return _stationary(K.source)
    if isinstance(K, VaryingBlurOperator):
        return K.mean()
    return K if isinstance(K, BlurOperator) else None
