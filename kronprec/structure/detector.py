"""Structure detection: an operator's expression tree is walked, and each leaf is probed."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.scaling import is_balanced
from kronprec.operators.base import Adjoint, Operator, OperatorLike, Wrapped, as_operator, describe, opaque
from kronprec.operators.blur import BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import origin
from kronprec.operators.varying import VaryingBlurOperator
from kronprec.structure import form as forms
from kronprec.structure.expression import (
    Expression,
    as_real_linear,
    declared_blur,
    declared_diagonal,
    evaluate,
    explicit,
    input_dims,
    is_real_linear,
    object_id,
    split,
)
from kronprec.structure.form import DetectedStructure
from kronprec.structure.probes import LONGEST_AXIS, ImageProbe, Probe, complex_blur
from kronprec.structure.recovery import is_short_sum, recovered_terms
from kronprec.structure.response import NormalProbe
from kronprec.structure.stencils import LONGEST_ROW, stencil_blocks, takes_differences

#: The `dims` or `dimsd` argument of a public function.
Dims = Sequence[int] | None

#: Structure detection holds about this many vectors of the operator's input and of its output.
_VECTORS = 6
#: Probing is trusted with differences whose entries lie within this factor. It would take lighter ones for rounding.
_PROBED_RANGE = 1e3


class NoStructureError(Exception):
    """An operator has no structure that we know; the message says which, and why."""

    def __init__(self, message: str, missing_argument: str = "") -> None:
        super().__init__(message)
        #: The argument that might reveal one: ``"dims"`` or ``"dimsd"``.
        self.missing_argument = missing_argument


@dataclass(frozen=True)
class Part:
    """One summand ``Aᵀ W A`` of a normal operator. W is diagonal: one number, or a weight for each output of A."""

    form: DetectedStructure
    weights: NDArray | float = 1.0


def read_shapes(K: Operator, dims: Dims, dimsd: Dims, name: str = "K") -> tuple[Shape, Shape]:
    """Return the shapes of the input and the output: those given, which must fit, or else the operator's own."""

    def checked(label: str, given: Dims, own: Shape, lines: str) -> Shape:
        shape = own if given is None else check.shape(label, given)
        if math.prod(shape) != math.prod(own):
            raise ValueError(
                f"{label} {shape} holds {math.prod(shape)} pixels, but {name} has {math.prod(own)} {lines}."
            )
        if isinstance(K, Structured) and shape != own:
            raise ValueError(f"{label} is {shape}, but the operator's own is {own}; leave it out.")
        return shape

    input_shape = checked("dims", dims, K.dims, "columns")
    output_shape = checked("dimsd", dimsd, K.dimsd, "rows")
    if dimsd is None and len(K.dimsd) == 1 and K.shape[0] == K.shape[1]:
        output_shape = input_shape
    return input_shape, output_shape


class StructureDetector:
    """Detects the structure of one operator, called `name` in errors. It keeps its probes, so none is repeated."""

    def __init__(self, A: OperatorLike, name: str = "K") -> None:
        self.A = as_operator(A, name)
        self.name = name
        self._probes: dict[int, Probe] = {}
        self._normal_probes: dict[tuple[int, Shape], NormalProbe] = {}
        #: About how many products it would take to recover the Kronecker terms of the opaque leaves that were seen.
        self.recoveries = 0
        #: Whether it is one of our own operators, whose products are fast and need no check.
        self.native = isinstance(self.A, Structured) and self.A.dtype.kind != "c"

    def checked(self) -> "StructureDetector":
        """Make the dot test, and treat the operator as opaque if its expression tree does not predict its product."""
        if self.native or self.declared_blur is not None:
            return self
        size = _VECTORS * self.A.dtype.itemsize * sum(self.A.shape)
        check_room(f"Probing {self.name}, which is {describe(self.A.shape)},", size, "take a smaller piece")
        if is_real_linear(self.A) or self._is_wrongly_declared_real():
            self.A = as_real_linear(self.A)
        probe = self.probe(self.A)
        probe.check_adjoint()
        if split(self.A).kind != "leaf" and not probe.predicts(evaluate(self.A, probe.x)):
            self.A = opaque(self.A)
        return self

    def _is_wrongly_declared_real(self) -> bool:
        return self.A.dtype.kind != "c" and self.probe(self.A).y.dtype.kind == "c"

    @cached_property
    def norm(self) -> float:
        """Roughly ‖A‖. For the user's operator it is what the dot test's two products show, which may be low."""
        if self.declared_blur is not None:
            return self.declared_blur.norm
        return self.A.norm if self.native else self.probe(self.A).norm

    @cached_property
    def declared_blur(self) -> BlurOperator | None:
        """The blur that it is by its class, which takes no probing."""
        return declared_blur(self.A)

    def complex_blur(self, dims: Shape, dimsd: Shape) -> BlurOperator | None:
        """Return the blur by a complex PSF that it equals."""
        if self.A.dtype.kind != "c" or not self.A.clinear:
            return None
        K = self.declared_blur
        if K is not None:
            return K if K.dtype.kind == "c" and K.dims == dims else None
        probe = self.probe(self.A)
        if probe.real or dims != dimsd:
            return None
        return complex_blur(probe, dims)

    def probe(self, A: Operator) -> Probe:
        """Return the probe of the operator, or of one of its operands."""
        key = object_id(A)  # The probe holds the operator, so no other can take its id.
        probe = self._probes.get(key)
        if probe is None:
            probe = self._probes.setdefault(key, Probe(A, self.name))
        return probe

    def normal_probe(self, A: Operator, dims: Shape) -> NormalProbe:
        """Return the probe of AᴴA, likewise."""
        return self._normal_probes.setdefault((object_id(A), dims), NormalProbe(self.probe(A), dims))

    def of_operand(self, A: Operator) -> "StructureDetector":
        """Return the detector for a part of the operator, which shares this one's probes."""
        detector = StructureDetector(A, self.name)
        vars(detector).update(_probes=self._probes, _normal_probes=self._normal_probes)
        return detector

    def diagonal(self, A: Operator) -> NDArray | None:
        """Return an operand's diagonal, flat, if it has no other entry."""
        if A.shape[0] != A.shape[1] or split(A).kind != "leaf" or _is_ours(A):
            return None
        declared = declared_diagonal(A)
        if declared is not None:
            return declared
        selection = self.probe(A).selection
        if selection is None:
            return None
        used = np.flatnonzero(selection.scale)
        return selection.scale if np.array_equal(selection.source[used], used) else None

    def forget(self) -> None:
        """Release the probes, which hold several images each. One that is needed again is made again."""
        self._probes.clear()
        self._normal_probes.clear()

    def parts(self, dims: Shape, dimsd: Shape) -> list[Part]:
        """Return the summands of AᵀA."""
        try:
            parts = self._parts([self.A], 1.0, dims, dimsd)
        except NoStructureError:
            if split(self.A).kind == "leaf":
                raise
            parts = [Part(self._leaf(self.A, dims, dimsd))]  # The whole may be simpler than its operands, as FᴴDF is.
        return [part for part in parts if np.any(part.weights)]

    def _parts(self, chain: list[Operator], weights: NDArray | float, dims: Shape, dimsd: Shape) -> list[Part]:
        """Return the summands of ``AᵀWA`` for the product A of `chain`, working from its left end.

        A selection or an isometry there only changes the weights W, and a stack gives one summand for each block.
        """
        if not chain:
            return [_part(forms.identity(dims), weights)]
        first, *rest = chain
        top = split(first)
        is_uniform = np.ndim(weights) == 0
        if top.kind == "product":
            factors = [*top.operands, *rest]
            if is_uniform and top.scale.imag == 0 and top.scale.real > 0:
                parts = self._parts(factors, weights, dims, dimsd)
                return [replace(part, form=forms.multiple(top.scale.real, part.form)) for part in parts]
            return self._parts(factors, abs(top.scale) ** 2 * weights, dims, dimsd)
        if top.kind == "stack":
            ends = np.cumsum([block.shape[0] for block in top.operands])[:-1]
            block_weights = [weights] * len(top.operands) if is_uniform else np.split(np.asarray(weights), ends)
            parts = []
            for block, share in zip(top.operands, block_weights, strict=True):
                parts += self._parts([block, *rest], share, dims, (math.prod(dimsd),))
            return parts
        diagonal = declared_diagonal(first)
        if diagonal is not None:
            return self._parts(rest, weights * diagonal**2, dims, first.dims)
        if top.kind == "leaf" and not _is_ours(first):
            probe = self.probe(first)
            if probe.selection:
                return self._parts(rest, probe.selection.weights(weights), dims, first.dims)
            if is_uniform and probe.isometry:
                return self._parts(rest, probe.isometry * weights, dims, first.dims)
        return self._whole_parts(chain, weights, dims, dimsd)

    def _whole_parts(self, chain: list[Operator], weights: NDArray | float, dims: Shape, dimsd: Shape) -> list[Part]:
        """Return the product as one part; or a sparse matrix of differences as its blocks, where probing would fail.

        A K that is not tall keeps its matrix, for the factorisations.
        """
        A = explicit(chain[0]) if len(chain) == 1 and isinstance(chain[0], Wrapped) else None
        is_penalty = self.name == "regularizer"
        if is_penalty and isinstance(A, np.ndarray) and np.count_nonzero(A) <= LONGEST_ROW * len(A):
            A = sp.csr_array(A)
        may_be_read = is_penalty or self.A.shape[0] > self.A.shape[1]
        if A is None or not (may_be_read and sp.issparse(A) and takes_differences(A)):
            return [_part(self._chain(chain, dims, dimsd), weights)]
        parts = [Part(forms.of_terms(block.terms), block.weights(weights)) for block in stencil_blocks(A, dims)]
        if len(parts) <= 1 and A.shape[0] <= A.shape[1] and _may_be_convolution(A):
            with suppress(NoStructureError):  # Probing can tell whether it is one, given its output's shape.
                structure = self._chain(chain, dims, parts[0].form.dimsd if parts else dimsd)
                if structure.terms:
                    return [_part(structure, weights)]
        return parts or [_part(self._chain(chain, dims, dimsd), weights)]

    def form(self, A: Operator, dims: Shape, hint: Shape) -> DetectedStructure:
        """Return the structure of `A` on images of shape `dims`. `hint` is the output's shape, if it fits."""
        top = split(A)
        if top.kind == "leaf":
            return self._leaf(top.operands[0], dims, hint)
        if len(hint) == 1 or math.prod(hint) != A.shape[0]:
            hint = A.dimsd
        try:
            structure = self._from_operands(top, dims, hint)
        except NoStructureError:
            if len(top.operands) == 1 and top.kind == "product":  # Probing a multiple would find nothing new.
                raise
            structure = None
        return structure or self._leaf(A, dims, hint)

    def _from_operands(self, top: Expression, dims: Shape, hint: Shape) -> DetectedStructure | None:
        """Return the structure that follows from that of the operands, or None if their shapes do not allow one."""
        if top.scale.imag:
            raise NoStructureError(f"{self.name} is complex")
        if top.kind == "product":
            return forms.multiple(top.scale.real, self._chain(list(top.operands), dims, hint))
        if top.kind == "kronecker":
            return self._kronecker(*top.operands, dims=dims)
        if top.kind in ("row", "diagonal"):
            raise NoStructureError(f"{self.name} has blocks side by side")
        operands = [self.form(operand, dims, hint) for operand in top.operands]
        if top.kind == "stack":
            return forms.stack(operands)
        return forms.total(*operands) if operands[0].dimsd == operands[1].dimsd else None

    def _chain(self, chain: list[Operator], dims: Shape, dimsd: Shape) -> DetectedStructure:
        """Return the structure of a product, passing each factor's output shape on to the next."""
        factors: list[DetectedStructure] = []
        hints = [dimsd, *map(input_dims, chain[:-1])]
        for A, hint in zip(chain[::-1], hints[::-1], strict=True):
            factors.append(self.form(A, factors[-1].dimsd if factors else dims, hint))
        return reduce(lambda inner, outer: forms.product(outer, inner), factors)

    def _kronecker(self, *operands: Operator, dims: Shape) -> DetectedStructure:
        counts = [count for count in range(1, len(dims)) if math.prod(dims[:count]) == operands[0].shape[1]]
        if not counts:
            raise NoStructureError(f"the factors of a Kronecker product do not match the image's shape {dims}")
        sides = []
        for A, shape in zip(operands, (dims[: counts[0]], dims[counts[0] :]), strict=True):
            if len(shape) == 1 and max(A.shape) <= LONGEST_AXIS and self.probe(A).real:
                matrix = self.probe(A).products(np.eye(shape[0])).real.T.astype(np.float64)
                sides.append(forms.of_term((matrix,)))
            else:
                sides.append(self.form(A, shape, A.dimsd))
        return forms.kronecker(*sides)

    def _leaf(self, A: Operator, dims: Shape, hint: Shape) -> DetectedStructure:
        """Return the structure of `A` taken whole: by its class, or else by the cheapest probing that succeeds."""
        own = declared_blur(A) or A
        if own.dims == dims and isinstance(own, Structured):
            if own.dtype.kind == "c":
                raise NoStructureError(f"{self._name_of(A)} is complex")
            return forms.of_structured(own, partial(_invariant_blur, own))
        if isinstance(A, Adjoint) and isinstance(A.H, Structured) and A.dims == dims:
            return forms.transpose(self._leaf(A.H, A.dimsd, dims))
        image = self.image_probe(A, dims, hint)
        if not image.probe.real:
            raise NoStructureError(f"{self._name_of(A)} is complex")
        structure = _as_selection(image)
        if structure is None and len(dims) > 1:
            structure = _as_one_axis(image)
        if structure is None:
            structure = _as_blur(image)
        if structure is None and len(dims) == 1:  # For a signal, a blur says more than its matrix does.
            structure = _as_one_axis(image)
        if structure is not None:
            return structure
        if is_short_sum(image):
            self.recoveries += sum(dims)
            return DetectedStructure(
                dims, image.dimsd, cache(partial(recovered_terms, image)), lambda: image.interior_blur
            )
        if image.interior_blur is not None:
            return DetectedStructure(dims, image.dimsd, None, lambda: image.interior_blur)
        raise NoStructureError(f"{self._name_of(A)} is not a convolution, a selection or a short Kronecker sum", "dims")

    def image_probe(self, A: Operator, dims: Shape, hint: Shape) -> ImageProbe:
        """Return the probe of `A` between images with equally many axes."""
        first_axis_resized = (A.shape[0] // math.prod(dims[1:]), *dims[1:])
        for shape in (hint, A.dimsd, dims, first_axis_resized):
            extra = len(shape) - len(dims)  # Leading axes, such as those of a stack of frames, merge into the first.
            if extra >= 0 and math.prod(shape) == A.shape[0]:
                return ImageProbe(self.probe(A), dims, (math.prod(shape[: extra + 1]), *shape[extra + 1 :]))
        raise NoStructureError(f"the shape of the output of {self._name_of(A)} is not known", "dimsd")

    def _name_of(self, A: Operator) -> str:
        inner = getattr(A, "wrapped", A)
        return self.name if A is self.A else f"{self.name}'s {describe(A.shape)} {type(inner).__name__.strip('_')}"


def _is_ours(A: Operator) -> bool:
    return isinstance(A.H if isinstance(A, Adjoint) else A, Structured) or declared_blur(A) is not None


def _part(form: DetectedStructure, weights: NDArray | float) -> Part:
    return Part(form, np.reshape(weights, form.dimsd) if np.ndim(weights) else weights)


def _as_selection(image: ImageProbe) -> DetectedStructure | None:
    """Return the structure of a selection that treats each axis independently."""
    selection = image.probe.selection
    if selection is None:
        return None
    sources = selection.axis_sources(image.dims, image.dimsd)
    if sources is None:
        return None
    terms = partial(selection.terms, sources, image.dims)
    is_diagonal = image.dims == image.dimsd and all(np.array_equal(each, range(len(each))) for each in sources)
    if is_diagonal and selection.scale.min() >= 0:  # On average it is a multiple of the identity.
        mean = forms.multiple(math.sqrt(np.mean(selection.scale**2)), forms.identity(image.dims))
        return DetectedStructure(image.dims, image.dimsd, terms, mean.blur)
    return DetectedStructure(image.dims, image.dimsd, terms, lambda: image.exact_blur)  # A shift is a convolution.


def _may_be_convolution(A: sp.csr_array) -> bool:
    """Tell whether a sparse matrix has as few distinct entries as a stencil does, and none that probing would miss."""
    return len(np.unique(A.data)) <= LONGEST_ROW and is_balanced(np.abs(A.data), _PROBED_RANGE)


def _as_one_axis(image: ImageProbe) -> DetectedStructure | None:
    """Return the structure of an operator that acts along one axis only."""
    found = image.axis_matrix()
    if found is None:
        return None
    axis, A = found
    term = tuple(A if other == axis else forms.eye(size) for other, size in enumerate(image.dims))
    return forms.of_term(term, lambda: image.interior_blur)


def _as_blur(image: ImageProbe) -> DetectedStructure | None:
    """Return the structure of a convolution under one of our boundary conditions."""
    K = image.exact_blur
    return None if K is None else forms.of_structured(K, lambda: K)


def _invariant_blur(K: Operator) -> BlurOperator | None:
    """Return a blur itself, the mean of a varying one, or the one that a sum was decomposed from."""
    source = origin(K)
    if isinstance(source, VaryingBlurOperator):
        return source.mean()
    if source is None or isinstance(source, BlurOperator):
        return source
    return StructureDetector(source).form(source, K.dims, K.dimsd).blur()
