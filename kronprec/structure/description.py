"""The structure of AᵀA, as a sum of weighted parts. The preconditioners and the solvers work from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec.operators.base import Weighted
from kronprec.operators.blur import BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.products import Matrix, Term, sparse_kron, total
from kronprec.operators.toeplitz import ToeplitzForm
from kronprec.structure.detector import NoStructureError, Part, StructureDetector
from kronprec.structure.expression import declared_blur, factors, split
from kronprec.structure.form import identity
from kronprec.structure.probes import marginals
from kronprec.structure.response import NormalProbe
from kronprec.structure.scalings import Scaled, scaled_blocks, toeplitz_form

#: A Kronecker sum S, standing for SᵀS.
Square = list[Term]

#: Weights are separable if a product of one vector for each axis matches them to this relative error.
SEPARABLE_ERROR = 1e-8
#: They vary by rows and columns if such a product matches them to this error, and one of its vectors has a standard
#: deviation above the second share of its mean. Looser limits would fit a Kronecker basis where it helps less.
_PATTERN_ERROR = 0.3
_PATTERN_VARIATION = 0.3
#: A stencil's taps cancel if their sum is below this share of their magnitudes', which allows for single precision.
_ZERO_SUM = 1e-6


class Summand(NamedTuple):
    """``SᵀWS``, for a Kronecker sum S. W is one number, or a weight for each of its outputs."""

    terms: Square
    weights: NDArray | float = 1.0

    def times(self, factor: float) -> "Summand":
        return Summand(self.terms, factor * self.weights)

    def block(self, pixels: NDArray | slice = slice(None)) -> sp.sparray:
        """Return it as a sparse matrix, or its block on some pixels."""
        columns = total(sparse_kron(term)[:, pixels] for term in self.terms)
        return columns.T @ (columns * np.reshape(self.weights, (-1, 1)))

    def root(self) -> sp.csr_array:
        """Return ``√W S`` as a sparse matrix."""
        return sp.csr_array(total(map(sparse_kron, self.terms)) * np.sqrt(np.reshape(self.weights, (-1, 1))))

    def with_mean_weight(self) -> Square:
        """Return ``√W S``, with W replaced by its mean."""
        return [(math.sqrt(np.mean(self.weights)) * A, *rest) for A, *rest in self.terms]


@dataclass(frozen=True)
class Description:
    """``AᵀA = Σ A_pᵀ W_p A_p`` on images of shape `dims`, and what follows from it. Detection is lazy."""

    detector: StructureDetector
    dims: Shape
    dimsd: Shape
    #: Which of ``"dims"`` and ``"dimsd"`` the user has passed.
    given: tuple[str, ...] = ()
    #: Whether AᴴA may be probed for a structure that it only comes close to.
    allows_guess: bool = True

    @cached_property
    def _detection(self) -> tuple[list[Part], str]:
        """The parts, and the reason to give if there are none."""
        try:
            return self.detector.parts(self.dims, self.dimsd), f"{self.detector.name} is zero"
        except NoStructureError as error:
            return [], str(error) + self._advice(error.missing_argument)

    def weighted(self, weights: NDArray) -> "Description":
        """Return that of ``√W A``. The latest is kept, so that the stages of a solve share what they detect."""
        for latest, found in self._latest_weighted:
            if latest is weights:
                return found
        A = self.detector.A
        roots = np.sqrt(weights, dtype=np.float64).reshape(A.dimsd)
        found = replace(self, detector=StructureDetector(Weighted(A, roots)))
        self._latest_weighted[:] = [(weights, found)]
        return found

    @cached_property
    def _latest_weighted(self) -> list[tuple[NDArray, "Description"]]:
        return []

    def _advice(self, argument: str) -> str:
        """Name the argument only if it was left out, and is of a flat side that could be an image."""
        shape = self.dims if argument == "dims" else self.dimsd
        if not argument or argument in self.given or len(shape) > 1 or _is_prime(shape[0]):
            return ""
        return "; if it acts on an image, pass dims" if argument == "dims" else "; pass dimsd"

    @property
    def parts(self) -> list[Part]:
        return self._detection[0]

    @property
    def unmet_precondition(self) -> str:
        """Why there are no parts."""
        return self._detection[1]

    @property
    def plain(self) -> Part | None:
        """The only part, if no pixel has a weight."""
        if len(self.parts) != 1:
            return None
        part = self.parts[0]
        return part if np.ndim(part.weights) == 0 and part.weights == 1 else None

    @property
    def equivalent(self) -> Structured | None:
        """One of our own operators that equals A."""
        return self.plain.form.equivalent if self.plain else None

    @cached_property
    def blurs(self) -> list[BlurOperator]:
        """An invariant blur for each part, at its mean weight; or none, unless every part has one."""
        found = []
        for part in self.parts:
            K = part.form.blur()
            scale = math.sqrt(np.mean(part.weights))
            if K is None:
                return []
            found.append(K if scale == 1 else K.with_kernel(scale * K.psf, K.center))
        return found

    @property
    def is_blurred(self) -> bool:
        """Whether A is made of blurs that couple pixels, or is a block diagonal of blurs by their class."""
        _, chain = factors(self.detector.A)
        top = split(chain[0])
        if len(chain) == 1 and top.kind == "diagonal" and all(declared_blur(B) is not None for B in top.operands):
            return True
        return bool(self.blurs) and self.convolves

    @property
    def takes_slopes(self) -> bool:
        """Whether A is a stack of differences along single axes, as a gradient is. AᵀA is then an elliptic operator."""
        kernels = [blur.kernel for blur in self.blurs]
        along_one_axis = all(h.size == max(h.shape) for h in kernels)
        return len(kernels) > 1 and along_one_axis and all(abs(h.sum()) < _ZERO_SUM * abs(h).sum() for h in kernels)

    @cached_property
    def complex_blur(self) -> BlurOperator | None:
        """The blur by a complex PSF that equals A. It has no `parts`, which are all real."""
        return None if self.parts else self.detector.complex_blur(self.dims, self.dimsd)

    @property
    def normal_probe(self) -> NormalProbe:
        return self.detector.normal_probe(self.detector.A, self.dims)

    @cached_property
    def scaled_blocks(self) -> list[Scaled]:
        """A's blocks, if any of them ends in a diagonal."""
        return scaled_blocks(self.detector, self.dims)

    @cached_property
    def toeplitz(self) -> ToeplitzForm | None:
        """The Toeplitz form of AᴴA, where A has no `parts`. It is looked for only if `allows_guess`."""
        if not self.allows_guess or self.parts:
            return None
        return toeplitz_form(self.detector, self.dims, self.scaled_blocks)

    @property
    def has_weights(self) -> bool:
        """Whether some part weighs its pixels unequally."""
        return any(np.ndim(part.weights) for part in self.parts)

    @property
    def has_terms(self) -> bool:
        return bool(self.parts) and all(part.form.terms for part in self.parts)

    @cached_property
    def _marginals(self) -> list[tuple[list[NDArray], float] | None]:
        """For each part with non-uniform weights, their `marginals`."""
        return [marginals(np.asarray(part.weights)) if np.ndim(part.weights) else None for part in self.parts]

    @property
    def convolves(self) -> bool:
        """Whether any part couples pixels, rather than only weighting them."""
        return not all(part.form is identity(part.form.dims) for part in self.parts)

    @property
    def separable(self) -> bool:
        """Whether each part's weights are a product of one vector for each axis."""
        return all(error < SEPARABLE_ERROR for _, error in filter(None, self._marginals))

    @property
    def patterned(self) -> bool:
        """Whether some weights vary by whole rows and columns, which a Kronecker basis can follow."""
        for vectors, error in filter(None, self._marginals):
            if error < _PATTERN_ERROR and any(np.std(v) > _PATTERN_VARIATION * np.mean(v) for v in vectors):
                return True
        return False

    def summands(self, most: int, rtol: float) -> list[Summand]:
        """Return each part's Kronecker terms and weights; or nothing, unless every part has terms."""
        if not self.has_terms:
            return []
        return [Summand(part.form.terms(most, rtol), part.weights) for part in self.parts if part.form.terms]

    def squares(self, most: int, rtol: float) -> list[Square]:
        """Return the Kronecker terms of each ``√W A``, with W replaced by the product of its means along the axes."""
        squares = []
        for summand, found in zip(self.summands(most, rtol), self._marginals, strict=True):
            if found:
                roots = [np.sqrt(line) for line in found[0]]
                squares.append([tuple(map(_scale_rows, term, roots)) for term in summand.terms])
            else:
                squares.append(summand.terms if summand.weights == 1 else summand.with_mean_weight())
        return squares


def _is_prime(size: int) -> bool:
    return all(size % factor for factor in range(2, math.isqrt(size) + 1))


def _scale_rows(A: Matrix, scales: NDArray) -> Matrix:
    if not sp.issparse(A):
        return scales[:, None] * A
    A = A.tocsr()
    return sp.csr_array((A.data * np.repeat(scales, np.diff(A.indptr)), A.indices, A.indptr), A.shape)
