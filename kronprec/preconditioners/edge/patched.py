"""The patched edge preconditioner, for an image under the zero boundary or a mirrored one.

``F = (I + G⁻¹U₁Θ₁U₁ᵀ)(I + G⁻¹U₀Θ₀U₀ᵀ) G^-½`` corrects a circulant on the `rim` of each axis in turn. That is exact
along each edge, and never singular. What it gets wrong lies at the image's corners, so the values on a patch at each
corner are replaced by those of least energy, and the `patches` get columns of their own:

    P = [(I − R (RᵀNR)⁻¹RᵀN) F,  R C⁻ᵀ],   RᵀNR = C Cᵀ.

The two sets of columns are orthogonal in N's inner product, and the second is orthonormal.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.memory import keep_on_heap
from kronprec.operators.base import Precisions, describe, pieces
from kronprec.operators.blur import BlurOperator, trim
from kronprec.preconditioners.base import Preconditioner, Target, Traits, check_setup
from kronprec.preconditioners.edge.patches import CornerPatches
from kronprec.preconditioners.edge.rim import Rim, rim_depth
from kronprec.preconditioners.edge.seam import Circulant, correction
from kronprec.structure.normal import Normal

#: The set-up holds about so many images.
_IMAGES = 16
#: It makes and frees arrays of about so many bytes for each block of frequencies, and for each patch.
_SCRATCH_BYTES = 2**25
#: The PSF's outer taps on each side are dropped if their sum is at most this share of the damp. More gives a cheaper
#: set-up, and starts to cost iterations.
_HIDDEN = 0.1
#: A patch has this multiple of the root of the image's pixels, which keeps its products at a fixed share of a step.
#: Larger patches save iterations, and take a set-up that is cubic in their pixels.
_PATCH_PIXELS = 1.2
#: For that reason none has more than this many, or is longer than this many rims are deep.
_MOST_PATCH_PIXELS = 1024
_MOST_RIMS = 3
#: G is shifted by at least this share of damp², which is taken as at least this share of ‖K‖². Less would save an
#: iteration or two, and leave the rims' matrices nearer to singular.
_LEAST_SHIFT = 0.125
_LEAST_DAMP_SQUARED = 1e-6
#: The norm that the tail of ``‖K‖²/G`` may have, over ``√(‖K‖ / damp)``. More leaves larger errors at the corners, and
#: less leaves more to the iteration in the interior. The antireflective boundary magnifies those errors.
_TAILS = {"zero": 10.0, "reflexive": 7.0, "mirror": 7.0, "antireflective": 4.0}
#: The search for the shift grows it by at least this factor. More takes fewer FFTs, and overshoots further.
_LEAST_GROWTH = 1.4


class PatchedPreconditioner(Preconditioner, kind="patched edge preconditioner"):
    """P for this blur, damp and named regulariser, with G on `grid`, and patches of `shape`. The traits give G's shift.

    Its input is the real coordinates of a spectrum on the grid, followed by the patches.
    """

    #: What it was built from, which a pickle holds in place of the arrays.
    _recipe: tuple[BlurOperator, float, str, Shape, Shape]
    grid: Shape
    gains: Precisions
    rims: list[Rim]
    patches: CornerPatches

    def __init__(
        self, target: Target, traits: Traits, blur: BlurOperator, damp: float, penalty: str, grid: Shape, shape: Shape
    ) -> None:
        N = Normal.read(blur, damp, penalty)
        G = Circulant(N, grid, traits.shift)
        self._recipe = (blur, damp, penalty, grid, shape)
        self.grid = grid
        self.gains = Precisions(G.weights.spectrum)
        self.rims = [Rim(N, axis, G) for axis in range(len(grid))]
        self.patches = CornerPatches(N, shape)
        super().__init__(target, traits, (2 * G.weights.spectrum.size + self.patches.pixels.size,))

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, *self._recipe

    def _forward(self, Y: NDArray) -> NDArray:
        coordinates, on_patches = pieces(Y, [2 * self.gains.array.size, self.patches.pixels.size])
        Z = fourier.from_coordinates(coordinates, self.grid)
        Z *= self.gains.roots.like(Y)
        return self._to_images(Z, on_patches)

    def _backward(self, X: NDArray) -> NDArray:
        Z, on_patches = self._from_images(X)
        Z *= self.gains.roots.like(X)
        return np.hstack([fourier.coordinates(Z, self.grid), on_patches])

    def _precondition(self, S: NDArray) -> NDArray:
        Z, on_patches = self._from_images(S)
        Z *= self.gains.like(S)
        return self._to_images(Z, on_patches)

    def _to_images(self, Z: NDArray, on_patches: NDArray) -> NDArray:
        """Apply all of P that follows ``G^-½``. This overwrites the spectra."""
        for spectrum in Z:
            for rim in self.rims:
                change = correction([rim], spectrum)
                change *= self.gains.like(Z)
                spectrum += change
        X = fourier.signal(Z, self.grid, self.dimsd)
        return self.patches.forward(X, on_patches).reshape(X.shape)

    def _from_images(self, X: NDArray) -> tuple[NDArray, NDArray]:
        """Apply the transpose of `_to_images`."""
        X, on_patches = self.patches.backward(X)
        Z = fourier.spectrum(X, self.grid)
        for spectrum in Z:
            for rim in reversed(self.rims):
                spectrum += correction([rim], spectrum * self.gains.like(Z))
        return Z, on_patches


class Sizes(NamedTuple):
    """The blur that the preconditioner is built for, the depth of each axis's rim, and the shape of a full patch."""

    blur: BlurOperator
    depths: Shape
    patch: Shape


def patched_sizes(N: Normal) -> Sizes | None:
    """Return the sizes, if K is the blur of an image with fixed edges that are far enough apart to hold the patches."""
    K = N.exact_blur
    if K is None or len(N.dims) != 2 or K.boundary not in _TAILS or N.penalty.name not in ("identity", "gradient"):
        return None
    blur = K.with_kernel(*trim(K.psf, K.center, _HIDDEN * min(N.damp / N.norm, 1)))
    depths = tuple(map(rim_depth, blur.axes))
    if any(size < 3 * depth for size, depth in zip(N.dims, depths, strict=True)):
        return None
    pixels = min(_PATCH_PIXELS * math.sqrt(math.prod(N.dims)), _MOST_PATCH_PIXELS)
    rims = min(math.sqrt(pixels / math.prod(depths)), _MOST_RIMS)
    patch = (min(math.ceil(rims * depth), (size - depth) // 2) for size, depth in zip(N.dims, depths, strict=True))
    return Sizes(blur, depths, tuple(patch))


def patched_preconditioner(N: Normal) -> PatchedPreconditioner:
    """Build it for an N that has `patched_sizes`."""
    check_setup(N, _IMAGES)
    keep_on_heap(_SCRATCH_BYTES)
    sizes = patched_sizes(N)
    assert sizes is not None
    grid = fourier.fast_shape([size + depth for size, depth in zip(N.dims, sizes.depths, strict=True)])
    G, patch = _shift_and_patch(N.as_blur(sizes.blur), grid, sizes.patch)
    details = f"a circulant corrected along the edges and on {describe(patch)} pixels at each corner"
    traits = Traits("PatchedPreconditioner", details, mixed_precision=G.allows_mixed_precision(N), shift=G.shift)
    return PatchedPreconditioner(Target.of(N), traits, sizes.blur, N.damp, N.penalty.name, grid, patch)


def _shift_and_patch(N: Normal, grid: Shape, patch: Shape) -> tuple[Circulant, Shape]:
    """Return G with about the least shift that keeps the errors at the corners within the patches, and their shape.

    Those errors spread as the kernel of 1/G does. For a smooth PSF it dies out fast, and half of `patch` will do. Where
    the PSF's transform has zeros, the kernel's tail falls about as ``1 / (damp² + shift)``.
    """
    square = max(N.damp**2, _LEAST_DAMP_SQUARED * N.norm**2)
    allowed = _TAILS[N.blurs[0].boundary] * (N.norm**2 / square) ** 0.25

    def excess(G: Circulant, shape: Shape) -> float:
        """Return the norm of the kernel's tail, which lies further out than a patch is long, over what is allowed."""
        tail = N.norm**2 * G.weights.pixels()
        tail[np.ix_(*(np.arange(-side, side + 1) for side in shape))] = 0
        return float(np.linalg.norm(tail)) / allowed

    G = Circulant(N, grid, _LEAST_SHIFT * square)
    half = tuple(math.ceil(side / 2) for side in patch)
    if excess(G, half) <= 1:
        return G, half
    while excess(G, patch) > 1:
        growth = max(math.sqrt(excess(G, patch)), _LEAST_GROWTH)
        G = Circulant(N, grid, (G.shift + square) * growth - square)
    return G, patch
