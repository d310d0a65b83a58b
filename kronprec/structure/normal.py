"""The normal operator ``N = KᴴK + damp² LᴴL``, as the preconditioners, the solvers and the choice of damp see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.threads import inner, norm
from kronprec.operators.base import Operator, OperatorLike, owned
from kronprec.operators.blur import BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.products import total
from kronprec.structure.decompose import structured
from kronprec.structure.description import Description, Square, Summand
from kronprec.structure.detector import Dims, StructureDetector, read_shapes
from kronprec.structure.expression import input_dims
from kronprec.structure.penalty import Custom, Differences, Penalty, known_dims, read_penalty

#: The default tolerance on the normal residual, and the share of ‖K‖ as damp below which N is lost in rounding.
_VISIBLE = 1e-6
#: The dot test's estimate of ‖K‖ is low by at most about the fourth root of the number of unknowns.
_ROUGH_NORM = 100
#: ‖L‖² is up to this much for each axis, for differences of the fourth order or less that have the gradient's scale.
_MOST_GAIN = 8
#: The most Kronecker terms that stand for K itself, and the relative error at which fewer suffice.
_EXACT_TERMS = 32
_EXACT_RTOL = 1e-12
#: The most terms that a preconditioner is built from, for an image and for a volume. The set-up grows with the square.
_IMAGE_TERMS = 6
_VOLUME_TERMS = 12
#: Fewer terms suffice once their error is below ``damp / ‖K‖``, and below this. A looser limit would cost iterations.
_BLUR_RTOL = 0.03
#: An operator that is no blur has no reliable estimate of its norm, so it keeps its terms down to this error.
_GENERAL_RTOL = 1e-8


@dataclass(frozen=True)
class Normal:
    """N with its detected structure: Kronecker terms, invariant blurs with their boundaries, and pixel weights."""

    data: Description
    damp: float
    penalty: Penalty
    #: The regulariser as the user gave it.
    regularizer: object

    @classmethod
    def read(cls, K: OperatorLike, damp: float, regularizer: object, dims: Dims = None, dimsd: Dims = None) -> "Normal":
        """Check the arguments of a public function, and return their N."""
        damp = check.non_negative("damp", damp)
        detector = StructureDetector(K).checked()
        given = tuple(name for name, shape in (("dims", dims), ("dimsd", dimsd)) if shape is not None)
        # A name means differences along the axes that the operator declares, so then no other shape is looked for.
        is_flat = dims is None and len(detector.A.dims) == 1
        if is_flat and not detector.native and regularizer_ignores_shape(regularizer):
            dims = max(input_dims(detector.A), known_dims(regularizer, detector.A.shape[1]), key=len)
        dims, dimsd = read_shapes(detector.A, dims, dimsd)
        regularizer = owned(regularizer)  # A preconditioner keeps it.
        penalty = read_penalty(regularizer, dims)
        return cls(Description(detector, dims, dimsd, given), damp, penalty, regularizer)

    def weighted(self, weights: NDArray | None) -> "Normal":
        """Return the normal operator with these weights on the data."""
        return self if weights is None else replace(self, data=self.data.weighted(weights))

    def of(self, K: Operator, damp: float | None = None) -> "Normal":
        """Return the normal operator of a part of K, with the same damp and the identity."""
        return Normal.read(K, self.damp if damp is None else damp, "identity")

    def with_operator(self, K: Operator, dims: Shape, damp: float, penalty: Penalty) -> "Normal":
        """Return the normal operator of one of K's factors on the left. Nothing that was probed is probed again."""
        data = replace(self.data, detector=self.data.detector.of_operand(K), dims=dims)
        if K.shape[0] != self.K.shape[0]:
            data = replace(data, dimsd=K.dimsd)
        return replace(self, data=data, damp=damp, penalty=penalty)

    def without_guesses(self) -> "Normal":
        """Return N as one that is not probed for a structure that it only comes close to."""
        return replace(self, data=replace(self.data, allows_guess=False))

    def as_blur(self, K: BlurOperator) -> "Normal":
        """Return N with this blur in place of K."""
        return replace(self, data=Description(StructureDetector(K), K.dims, K.dimsd))

    def simplified(self) -> "Normal":
        """Return N with the identity by name, if L is a multiple of it or of an isometry."""
        multiple = self.penalty.multiple if isinstance(self.penalty, Custom) else None
        if not multiple:
            return self
        return replace(self, damp=self.damp * multiple**0.5, penalty=Differences(self.dims, 0))

    def damped(self) -> "Normal":
        """Return what to build a preconditioner for: N itself, unless its damp is so small that N may be singular.

        The normal residual cannot see eigenvalues below 1e-6 of the greatest, so inverting them only magnifies rounding
        and noise. They are lifted to that level, and left to the iteration.
        """
        if self.is_damped:
            return self
        return replace(self, damp=_VISIBLE**0.5 * self.norm, penalty=Differences(self.dims, 0))

    @property
    def is_damped(self) -> bool:
        """Whether the penalty is large enough beside K to show in N. Mostly that is clear with no structure known."""
        if not self.damp:
            return False
        return self.shows_beside(_ROUGH_NORM * self.data.detector.norm) or self.shows_beside(self.norm)

    def shows_beside(self, norm: float) -> bool:
        """Tell whether the penalty would show in N beside a K of this norm."""
        return self.damp * self.penalty.scale > _VISIBLE * norm

    @property
    def penalty_ratio(self) -> float:
        """Roughly ``damp²‖L‖² / ‖K‖²``. It is taken as 0 under the identity, which leaves N well conditioned."""
        if not self.damp or self.penalty.floor:
            return 0.0
        if self.penalty.name == "custom":  # Its symbol would take its structure, which the solve may not need.
            roughest = _MOST_GAIN * len(self.dims) * self.penalty.scale**2
        else:
            roughest = self.penalty.symbol([np.array([np.pi])] * len(self.dims))
        return self.damp**2 * float(np.max(roughest)) / self.data.detector.norm**2

    @property
    def K(self) -> Operator:
        return self.data.detector.A

    @property
    def dims(self) -> Shape:
        return self.data.dims

    @property
    def dimsd(self) -> Shape:
        return self.data.dimsd

    @property
    def dtype(self) -> np.dtype:
        """K's type, made complex if L is."""
        return np.result_type(self.K.dtype, np.complex64) if self.penalty.dtype.kind == "c" else self.K.dtype

    @property
    def native(self) -> bool:
        """Whether K is one of our own operators, with no composition round it."""
        return self.data.detector.native

    @property
    def blurs(self) -> list[BlurOperator]:
        """Invariant blurs whose normal operators add up to KᴴK, at least roughly; or none."""
        return self.data.blurs

    @property
    def boundary(self) -> str | None:
        """The boundary of the strongest of the blurs."""
        return max(self.blurs, key=lambda blur: blur.norm).boundary if self.blurs else None

    @property
    def exact_blur(self) -> BlurOperator | None:
        """The invariant blur that equals K."""
        equivalent = self.data.equivalent
        return self.blurs[0] if equivalent is not None and self.blurs and self.blurs[0] is equivalent else None

    @property
    def floor(self) -> float:
        """A lower bound on its eigenvalues: damp² under the identity, and otherwise mostly 0."""
        return self.damp**2 * self.penalty.floor

    @cached_property
    def used(self) -> NDArray | None:
        """A flat mask of the unknowns that are in some equation, if any is in none, as outside a domain."""
        if not self.damp or np.all(self.penalty.reached):
            return None
        is_used = self.penalty.reached | (self.data.detector.probe(self.K).adjoint_product != 0)
        return None if is_used.all() else is_used

    @cached_property
    def norm(self) -> float:
        """Roughly ‖K‖."""
        return float(np.linalg.norm([blur.norm for blur in self.blurs])) if self.blurs else self.data.detector.norm

    @cached_property
    def kronecker(self) -> Structured:
        """K itself as a Kronecker sum, or as near to one as it is."""
        equivalent = self.data.equivalent
        if equivalent is not None:
            return equivalent
        return structured(self.data.detector, self.dims, self.dimsd, _EXACT_TERMS, _EXACT_RTOL)

    def data_product(self, X: NDArray) -> NDArray:
        """Return KᴴK times a stack."""
        return self.K.apply_flat(self.K.apply_flat(X), adjoint=True).reshape(X.shape)

    def product(self, X: NDArray) -> NDArray:
        """Return N times a stack."""
        return self.data_product(X) + self.damp**2 * self.penalty.gram(X)

    def rough_product(self, X: NDArray) -> NDArray:
        """Return N times a stack, by the Toeplitz form if there is one."""
        form = self.data.toeplitz
        return self.product(X) if form is None else form.apply(X) + self.damp**2 * self.penalty.gram(X)

    def random_product(self) -> tuple[NDArray, NDArray]:
        """Return the dot test's random image and N times it, as stacks in double precision."""
        probe = self.data.normal_probe
        x = probe.x[None].astype(np.result_type(self.dtype, np.float64))
        return x, probe.product + self.damp**2 * self.penalty.gram(x)

    @property
    def spread(self) -> float:
        """The standard deviation of its eigenvalues over their mean, from the dot test's product."""
        x, Nx = self.random_product()
        cosine = inner(x, Nx / (norm(Nx) or 1.0)) / norm(x)
        return math.sqrt(max(cosine**-2 - 1, 0)) if cosine else 0.0

    def squares(self) -> list[Square]:
        """Return Kronecker sums whose squares add up to KᴴK, to an accuracy that suits the damp."""
        return self.data.squares(*self._truncation)

    @cached_property
    def summands(self) -> tuple[list[Summand], list[Summand]]:
        """The summands of KᴴK, as accurate as `squares`, and those of damp²LᴴL. A list is empty without terms."""
        data = self.data.summands(*self._truncation)
        penalty = [summand.times(self.damp**2) for summand in self.penalty.summands]
        return data, penalty

    @property
    def _truncation(self) -> tuple[int, float]:
        """The most Kronecker terms that a preconditioner gets, and the relative error at which fewer suffice."""
        most = _IMAGE_TERMS if len(self.dims) <= 2 else _VOLUME_TERMS
        rtol = min(_BLUR_RTOL, self.damp / self.norm) if self.blurs else _GENERAL_RTOL
        return most, rtol

    def power(self, grid: Shape) -> NDArray:
        """Return the blurs' summed ``|H|²``, on the half spectrum of `grid`."""
        transfers = (blur.transfer_on(grid) for blur in self.blurs)
        return total(H.real**2 + H.imag**2 for H in transfers)

    def penalty_power(self, grid: Shape) -> Any:
        """Return ``damp²‖Lv‖²`` for each Fourier mode v on the half spectrum of `grid`."""
        return self.damp**2 * self.penalty.symbol(fourier.frequencies(grid))


def regularizer_ignores_shape(regularizer: object) -> bool:
    """Tell whether the regulariser means the same whatever shape the image is taken to have."""
    given = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
    return not any(isinstance(L, str) and L != "identity" for L in given)
