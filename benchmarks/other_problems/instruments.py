"""The problems of `inexact`: scanners and seismic operators from other libraries, and expressions around a blur."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import finufft
import numpy as np
import pylops
from numpy.typing import DTypeLike, NDArray
from pylops import signalprocessing
from pylops.utils.wavelets import ricker
from pylops.waveeqprocessing import Kirchhoff
from scipy import fft
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery

Shape = tuple[int, int]
Product = Callable[[NDArray], NDArray]
#: FINUFFT's default. A looser one is faster, but keeps the hand-made Toeplitz form from a true residual of 1e-6.
NUFFT_TOLERANCE = 1e-6
#: The spokes of a radial scan are this many radians apart.
GOLDEN_ANGLE = np.pi * (np.sqrt(5) - 1) / 2


class Foreign(pylops.LinearOperator):
    """Another library's operator and its adjoint, with a count of their calls."""

    def __init__(self, forward: Product, adjoint: Product, dims: Shape, dimsd: tuple[int, ...], dtype: DTypeLike):
        super().__init__(dtype=np.dtype(dtype), dims=dims, dimsd=dimsd)
        self._forward = forward
        self._backward = adjoint
        self.calls = 0

    def _matvec(self, x: NDArray) -> NDArray:
        self.calls += 1
        return self._forward(x.ravel())

    def _rmatvec(self, y: NDArray) -> NDArray:
        self.calls += 1
        return self._backward(y.ravel())


@dataclass(frozen=True)
class Problem:
    """``min ‖Ax − b‖² + damp²‖Lx‖²``, for the data of a known image."""

    name: str
    A: pylops.LinearOperator
    truth: NDArray
    damp: float
    #: None stands for the identity.
    L: pylops.LinearOperator | None = None
    #: The expensive factor of A, and how often one product with A calls it.
    foreign: Foreign | None = None
    calls_per_product: int = 1
    #: Sets up a product with AᴴA in its Toeplitz form.
    toeplitz: Callable[[], Product] | None = None

    @property
    def calls(self) -> int:
        """The calls of the expensive factor so far."""
        return self.foreign.calls if self.foreign else 0


def phantom(shape: Shape) -> NDArray:
    return resize(shepp_logan_phantom(), shape)


def centred_coordinates(shape: Shape) -> list[NDArray]:
    """Return a column and a row that run from −1 to 1."""
    return list(np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij", sparse=True))


def ct(shape: Shape) -> Iterator[Problem]:
    """Yield four scans by ASTRA's projector for the CPU, which works in single precision."""
    import astra

    width = max(shape)
    detectors = int(np.hypot(*shape)) + 2
    truth = phantom(shape)
    gradient = pylops.Gradient(shape, kind="forward")

    def scan(kernel: str, *geometry: object) -> Foreign:
        W = astra.OpTomo(
            astra.create_projector(kernel, astra.create_proj_geom(*geometry), astra.create_vol_geom(shape))
        )
        return Foreign(W.matvec, W.rmatvec, shape, W.sshape, W.dtype)

    def parallel(name: str, views: int, degrees: float) -> Problem:
        A = scan("linear", "parallel", 1.0, detectors, np.radians(degrees) * np.arange(views) / views)
        return Problem(name, A, truth, 1.5, gradient, A)

    yield parallel("CT, parallel beam", 3 * width // 2, 180)
    # The source and the detector are each two widths from the centre, which magnifies by two.
    fan = scan("line_fanflat", "fanflat", 2.0, detectors, 2 * np.pi * np.arange(width) / width, 2 * width, 2 * width)
    paths = fan @ truth
    # A ray's variance is the inverse of its photon count, which is e⁻⁴ of the open beam's behind the densest path.
    weights = np.exp(-4 * paths / paths.max())
    A = pylops.Diagonal(np.sqrt(weights), dtype=fan.dtype) @ fan
    yield Problem("CT, weighted fan beam", A, truth, 0.5, gradient, fan)
    yield parallel("CT, few angles", width // 4, 180)
    yield parallel("CT, 120° of angles", width, 120)


def mri(shape: Shape) -> Iterator[Problem]:
    """Yield three scans by FINUFFT, of a phantom with a smooth phase."""
    width = max(shape)
    down, across = centred_coordinates(shape)
    truth = phantom(shape) * np.exp(1j * (down + across**2))
    readout = np.pi * np.arange(-width, width) / width

    def radial(spokes: int) -> NDArray:
        return np.outer(np.exp(1j * GOLDEN_ANGLE * np.arange(spokes)), readout).ravel()

    yield _mri("MRI, radial", truth, radial(width), 0.2)

    arms = 8
    radius = np.arange(1, 16 * width + 1) / (16 * width)
    arm = np.pi * radius * np.exp(1j * np.pi * width / arms * radius)
    spiral = np.outer(np.exp(2j * np.pi * np.arange(arms) / arms), arm).ravel()
    yield _mri("MRI, weighted spiral", truth, spiral, 0.06, weights=np.tile(radius, arms))

    places = 1.3 * np.exp(2j * np.pi * np.arange(6) / 6)
    offsets = down + 1j * across - places[:, None, None]
    coils = offsets / abs(offsets) / (1 + abs(offsets) ** 2)
    yield _mri("MRI, radial with six coils", truth, radial(width // 3), 0.1, coils=coils)


def _mri(
    name: str, truth: NDArray, k: NDArray, damp: float, weights: NDArray | None = None, coils: NDArray | None = None
) -> Problem:
    """Return a scan at the frequencies k, whose real parts run down the image and imaginary parts across it."""
    shape = truth.shape
    scale = truth.size**-0.5
    sample = _plan(2, shape, k)
    spread = _plan(1, shape, k)
    F = Foreign(
        lambda x: scale * sample.execute(np.ascontiguousarray(x, complex).reshape(shape)),
        lambda y: scale * spread.execute(np.ascontiguousarray(y, complex)).ravel(),
        shape,
        k.shape,
        complex,
    )
    A = F if weights is None else pylops.Diagonal(np.sqrt(weights), dtype=complex) @ F
    if coils is not None:
        A = pylops.VStack([A @ pylops.Diagonal(coil, dtype=complex) for coil in coils])

    def toeplitz() -> Product:
        density = np.ones(len(k)) if weights is None else weights
        kernel = _plan(1, (2 * shape[0], 2 * shape[1]), k).execute(scale**2 * density + 0j)
        symbol = fft.fft2(fft.ifftshift(kernel)).real
        if coils is None:
            return lambda x: _convolved(symbol, x.reshape(shape)).ravel()
        pairs = list(zip(coils, coils.conj(), strict=True))
        return lambda x: sum(back * _convolved(symbol, coil * x.reshape(shape)) for coil, back in pairs).ravel()

    return Problem(name, A, truth, damp, None, F, 1 if coils is None else len(coils), toeplitz)


def _plan(kind: int, shape: Shape, k: NDArray) -> finufft.Plan:
    """Return the plan of the forward transform, which is of type 2, or of its adjoint, of type 1."""
    plan = finufft.Plan(kind, shape, eps=NUFFT_TOLERANCE, isign=1 if kind == 1 else -1, nthreads=1)
    plan.setpts(k.real.copy(), k.imag.copy())
    return plan


def _convolved(symbol: NDArray, image: NDArray) -> NDArray:
    """Convolve on the doubled grid, with no transforms of the columns that are zero or are thrown away."""
    height, width = image.shape
    spectrum = fft.fft(fft.fft(image, 2 * height, axis=0), 2 * width, overwrite_x=True)
    spectrum *= symbol
    return fft.ifft(fft.ifft(spectrum, overwrite_x=True)[:, :width], axis=0, overwrite_x=True)[:height]


def seismic(shape: Shape, engine: str) -> Iterator[Problem]:
    """Yield a slant stack of a few events, and the migration of dipping layers, by PyLops."""
    rng = np.random.default_rng(3)
    traces = shape[0] // 2
    samples = 2 * shape[1]
    times = 0.004 * np.arange(samples)
    wavelet, _, peak = ricker(times[:11], 25)
    slowness = np.linspace(-4e-4, 4e-4, traces + 3)
    R = signalprocessing.Radon2D(times, 12.5 * np.arange(traces), slowness, engine=engine)
    events = np.zeros(R.dims)
    events.flat[rng.choice(events.size, 12)] = rng.choice([-1, 1], 12)
    A = _wrapped(R)
    yield Problem("slant stack", A, signalprocessing.Convolve1D(R.dims, wavelet, peak) @ events, 1.0, None, A)

    depth = 8.0 * np.arange(shape[0] // 2)
    distance = 8.0 * np.arange(shape[1] // 2)
    surface = np.stack([distance, np.zeros_like(distance)])
    sources = surface[:, 3::8]
    receivers = surface[:, ::3]
    speed = 2000.0
    times = np.arange(0, 2.1 * np.hypot(depth[-1], distance[-1]) / speed + 0.1, 0.004)
    survey = (depth, distance, times, sources, receivers, speed, wavelet, peak)
    A = _wrapped(quietly(Kirchhoff, *survey, mode="analytic", engine=engine))
    along, below = centred_coordinates(A.dims)
    layers = np.floor(2.5 * (below + 0.15 * along + 0.1 * np.sin(3 * along)))
    yield Problem("migration", A, np.gradient(np.cos(2 * layers), axis=1), 2.0, None, A)


def _wrapped(A: pylops.LinearOperator) -> Foreign:
    return Foreign(A.matvec, A.rmatvec, A.dims, A.dimsd, A.dtype)


def expressions(shape: Shape) -> Iterator[Problem]:
    """Yield four expressions in which a scaling, a mask or a penalty spoils an exact structure."""
    down, across = centred_coordinates(shape)
    head = phantom(shape)
    gradient = pylops.Gradient(shape, kind="forward")

    # The model is K·exp(u). The Jacobian is taken at a blurred estimate of u, and the step leads to the true u.
    K = kp.BlurOperator(gallery.moffat(4.0, aspect=0.8, angle=20, shape=15), shape, "reflexive")
    u = np.log(0.1 + head)
    estimate = K @ u
    yield Problem("a Gauss–Newton Jacobian", K @ pylops.Diagonal(np.exp(estimate)), u - estimate, 0.002, gradient)

    support = np.flatnonzero((down / 0.95) ** 2 + (across / 0.72) ** 2 < 1)
    lens = signalprocessing.Convolve2D(shape, gallery.defocus(3.0, shape=9), offset=(4, 4))
    yield Problem("a known support", lens @ pylops.Restriction(head.size, support).H, head.flat[support], 0.02)

    band = (shape[0] // 2, shape[1] // 2)
    wavelengths = np.linspace(1, 2, 8)
    A = pylops.BlockDiag([kp.BlurOperator(gallery.moffat(2.5 * each, shape=13), band) for each in wavelengths])
    cube = phantom(band) ** (wavelengths[:, None, None] / 1.5)
    steps = [pylops.FirstDerivative(cube.shape, axis, kind="forward") for axis in range(3)]
    yield Problem("a PSF for each band", A, cube, 0.01, pylops.VStack([5 * steps[0], *steps[1:]]))

    # A slope is measured less well where the surface is dark.
    brightness = 0.25 + 0.75 * gallery.landscape(shape)
    A = pylops.Diagonal(np.stack([brightness, brightness])) @ gradient
    yield Problem("a surface from weighted slopes", A, head - head.mean(), 1e-3)
