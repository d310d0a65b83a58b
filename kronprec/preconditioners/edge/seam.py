"""One axis's correction ``U Θ Uᵀ``, for the preconditioner in `fixed`. That in `rim` shares its parts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.memory import check_block
from kronprec._util.precision import single_suffices
from kronprec._util.threads import each, row_blocks
from kronprec.operators.base import Precisions
from kronprec.operators.boundary import Axis
from kronprec.preconditioners.edge.lines import HalfSpectrum, Lines, SpectrumSum, kernel_lines, taps_across
from kronprec.structure.differences import laplacian
from kronprec.structure.normal import Normal

#: A frequency along the seam gets no matrix if G varies across it by less than this factor. More gives a cheaper
#: set-up, and starts to cost iterations.
FLAT = 1.3
#: The operations that decompose one complex matrix, over the cube of its order.
_FLOPS = 80
#: The operations in a second, on two cores. It serves only the estimate in the error message.
_RATE = 4e10
#: The most operations that a set-up may take, or about ten seconds' worth. Past that, a plain solve is faster.
MOST_FLOPS = 4e11
#: By how much the seams magnify rounding. More makes single precision rarer, and safer.
_SEAM_CONDITION = 16

#: Gives the small matrices of some of the frequencies along an edge.
Matrices = Callable[[slice], NDArray]


class Circulant:
    """G, the normal matrix of the periodic problem on `grid`, plus `shift`."""

    def __init__(self, N: Normal, grid: Shape, shift: float) -> None:
        power = N.power(grid)
        weights = 1 / (power + N.penalty_power(grid) + shift)
        self.grid = grid
        self.shift = shift
        #: ``|H|²`` and 1/G.
        self.power = HalfSpectrum(power, grid, np.float64)
        self.weights = HalfSpectrum(weights, grid, np.float64)
        #: A lower bound on the eigenvalues of the shifted N relative to G.
        self.floor = shift * float(weights.min())

    def allows_mixed_precision(self, N: Normal) -> bool:
        """Tell whether single precision resolves 1/G with its corrections."""
        weights = self.weights.spectrum
        top = float(weights.max())
        return single_suffices(N.K.shape[1], _SEAM_CONDITION * top / float(weights.min()), top**0.5)


class Seam:
    """The padding of G's grid along `axis`, the lines of the image that its edges affect, and Θ on both."""

    #: The frequencies along it that have a matrix.
    active: NDArray | slice

    def __init__(self, N: Normal, axis: int, G: Circulant) -> None:
        self.axis = axis
        self.grid = G.grid
        self.positions = self._positions(N)
        self.active = _active(G.weights, axis)
        count = len(self.active)
        width = len(self.positions)
        check_effort(f"The edge preconditioner for the {N.boundary} boundary", count, width)
        theta = self._theta(N, G)
        matrices = np.empty((count, width, width), np.complex128)

        def fill(part: slice) -> None:
            matrices[part] = theta(part)

        each(fill, row_blocks(matrices), 32 * matrices.size)
        self.matrices = Precisions(matrices)

    def _positions(self, N: Normal) -> NDArray:
        size = N.dims[self.axis]
        padding = np.arange(size, self.grid[self.axis])
        return np.concatenate([padding, ends(size, seam_depth(N, self.axis))])

    def _theta(self, N: Normal, G: Circulant) -> Matrices:
        T = self._blocks(G.weights, self.positions)
        E = self._excess(N, G, seam_depth(N, self.axis))
        return lambda part: _root(T(part), E(part), G.floor)

    def _blocks(self, symbol: HalfSpectrum, positions: NDArray) -> Matrices:
        """Return a circulant's block on these lines. An entry depends only on the lag between its two lines."""
        lags, index = np.unique(np.subtract.outer(positions, positions) % symbol.grid[self.axis], return_inverse=True)
        index = index.reshape(len(positions), -1)
        entries = kernel_lines(symbol, self.axis, lags).T[self.active]
        return lambda part: entries[part].take(index, axis=1)

    def _excess(self, N: Normal, G: Circulant, depth: int) -> Matrices:
        """Return E, the true normal matrix less the periodic one, on so many lines at each end of the axis."""
        axis = self.axis
        size = N.dims[axis]
        along = _sides_along(self.grid, axis)
        positions = ends(size, depth)
        periodic = self._blocks(G.power, positions)

        # What lies between the two ends only has to keep them apart, so a short model of the axis will do.
        short = min(size, 2 * depth + max(K.axes[axis].taps for K in N.blurs))
        near = ends(short, depth)
        edges = [replace(K.axes[axis], size=K.axes[axis].size - size + short) for K in N.blurs]
        seen = [_seen(edge, near) for edge in edges]
        taps = [taps_across(K.kernel, axis, along)[self.active, ::-1].copy() for K in N.blurs]
        shares = N.damp**2 * _polynomial(N, axis, along)[:, self.active]
        mirrors = _mirrors(short, near, np.subtract.outer(positions, positions), G.grid[axis])

        def excess(part: slice) -> NDArray:
            E = np.tensordot(shares[:, part].T, mirrors, 1) - periodic(part)
            for windows, rows in zip(seen, taps, strict=True):
                A = (rows[part] @ windows).swapaxes(0, 1)
                E += A.conj().mT @ A
            return E

        return excess

    @cached_property
    def _lines(self) -> dict[np.dtype, Lines]:
        return {np.dtype(kind): Lines(self.grid, self.axis, self.positions, kind) for kind in (np.float32, np.float64)}

    def add_correction(self, x: HalfSpectrum, total: SpectrumSum) -> None:
        """Add ``U Θ Uᵀ x`` to `total`."""
        self._lines[x.dtype].filter(x, self._product, total)

    def _product(self, Z: NDArray) -> NDArray:
        out = np.zeros(Z.shape, Z.dtype, like=Z)
        out[..., self.active] = (self.matrices.like(Z) @ Z[..., self.active].T).T
        return out


def correction(seams: Sequence[Seam], spectrum: NDArray) -> NDArray:
    """Apply ``Σ U Θ Uᵀ`` to one spectrum."""
    x = HalfSpectrum(spectrum, seams[0].grid, spectrum.real.dtype)
    total = SpectrumSum(x.grid, x.dtype)
    for seam in seams:
        seam.add_correction(x, total)
    change = total.pop()
    assert change is not None
    return change


def setup_flops(count: int, width: int) -> float:
    """Return about what it takes to decompose so many complex matrices of this order."""
    return _FLOPS * count * float(width) ** 3


def check_effort(what: str, count: int, width: int) -> None:
    """Refuse a set-up that would not fit, or would take minutes."""
    remedy = "crop the PSF, or use preconditioner(K, damp)"
    check_block(what, 2 * count * width**2, remedy, copies=3)
    flops = setup_flops(count, width)
    if flops > MOST_FLOPS:
        raise ValueError(f"{what} needs {count} matrices of order {width}, or about {flops / _RATE:.0f} s; {remedy}.")


def _sides_along(grid: Shape, axis: int) -> Shape:
    return grid[:axis] + grid[axis + 1 :] or (1,)


def _active(weights: HalfSpectrum, axis: int) -> NDArray:
    """Return the frequencies along the seam at which G varies across it. At the others it acts on each pixel alone."""
    top = np.max(weights.spectrum, axis)
    least = np.min(weights.spectrum, axis)
    is_signal = len(weights.grid) == 1
    if axis == len(weights.grid) - 1 and not is_signal:  # Half of each line lies at the opposite frequency.
        half = np.s_[..., : weights.grid[-2] // 2 + 1]
        top = np.maximum(top, fourier.reflected(top, range(axis)))[half]
        least = np.minimum(least, fourier.reflected(least, range(axis)))[half]
    flat = 1 if is_signal else FLAT
    return np.flatnonzero(top >= flat * least)


def seam_depth(N: Normal, axis: int) -> int:
    """Return how far in from an edge the normal matrix differs from G. For the Laplacian that is two lines."""
    depth = 2
    for K in N.blurs:
        edge = K.axes[axis]
        reach = max(edge.before, edge.after) if edge.boundary == "zero" else edge.taps - 1
        depth = max(depth, reach)
    return depth


def _root(T: NDArray, E: NDArray, floor: float) -> NDArray:
    """Return Θ, given ``T = UᵀG⁻¹U``, where x is 0 on the seam's first lines and E is added to G on the rest.

    With ``T = L Lᴴ``, the columns of ``G^-½ U L⁻ᴴ`` are orthonormal. In that basis ``(I + X)²`` is 0 on the first lines
    and ``(I + LᴴEL)⁻¹`` on the rest. No eigenvalue of that ``I + LᴴEL`` can truly lie below `floor`.
    """
    L = np.linalg.cholesky(T)
    inside = slice(T.shape[-1] - E.shape[-1], None)
    values, vectors = np.linalg.eigh(L[:, inside, inside].conj().mT @ E @ L[:, inside, inside])
    W = np.linalg.inv(L)
    W[:, inside] = vectors.conj().mT @ W[:, inside]
    scales = np.full(T.shape[:2], -1.0)
    scales[:, inside] += np.maximum(1 + values, floor) ** -0.5
    return W.conj().mT @ (scales[..., None] * W)


def ends(size: int, depth: int) -> NDArray:
    """Return the first and the last `depth` pixels of an axis."""
    pixels = np.arange(size)
    return pixels[(pixels < depth) | (pixels >= size - depth)]


def _seen(edge: Axis, pixels: NDArray) -> NDArray:
    """Return, as a view, the weight of each of these input pixels under each tap, for each output pixel."""
    units = np.equal.outer(np.arange(edge.inputs), pixels).astype(np.complex128)
    return sliding_window_view(edge.extend(units, 0, edge.extended), edge.taps, axis=0).mT


def _polynomial(N: Normal, axis: int, along: Shape) -> NDArray:
    """Return b and c, where ``a + bT + cT²`` has L's symbol at three angles and T is the second difference.

    That is LᴴL itself for each named regulariser.
    """
    frequencies = fourier.frequencies(along)[: len(N.dims) - 1]
    frequencies.insert(axis, np.array([0, np.pi / 2, np.pi]))
    symbol = np.broadcast_to(N.penalty.symbol(frequencies), [len(angles) for angles in frequencies])
    low, middle, high = np.moveaxis(symbol, axis, 0).reshape(3, -1)
    c = np.maximum(high - 2 * middle + low, 0) / 8
    b = np.maximum((high - low) / 4 - 4 * c, 0)
    return np.array([b, c])


def _mirrors(size: int, near: NDArray, lags: NDArray, length: int) -> NDArray:
    """Return what a mirror at each edge adds to the periodic T and T², among the pixels `near` the ends of an axis."""
    T = laplacian(1.0 * (near[:, None] == np.arange(size)))
    symbol = 2 - 2 * np.cos(fourier.frequencies((length,))[0])
    mirrored = np.array([T[:, near], T @ T.T])
    periodic = np.fft.irfft([symbol, symbol**2], length)[:, lags]
    return mirrored - periodic
