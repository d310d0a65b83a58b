"""The generalised SVD of K and L: on the whole space, or on the span of a few solutions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.threads import inners, norm
from kronprec.operators.products import dense, kron_apply, long_axis
from kronprec.preconditioners.select import has_basis
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS

#: A direction whose images under both K and L are below this share of the others' is their rounding.
_DEPENDENT = 1e-10
#: A sine below this is rounding, and its component lies in the null space of L.
_LEAST_SINE = 1e-15
#: Below this sine, a cosine is too near 1 to tell one component from the next.
_SMALL_SINE = 1e-2
#: A vector is in a span if orthogonalising it a second time leaves less than this share of it (Kahan's test).
_KAHAN_RATIO = 0.5


class Components(NamedTuple):
    """The generalised singular vectors x, which are orthogonal under both K and L."""

    #: ‖Kx‖² / ‖Lx‖²
    values: NDArray
    #: The unit vectors along Kx, as columns.
    U: NDArray

    def energies(self, data: NDArray) -> NDArray:
        """Return the squared coefficients on U, summed over the rows of `data`; and last, the remainder's energy."""
        coefficients = data @ self.U.conj()
        rest = data - coefficients @ self.U.T
        return np.append(np.sum(np.abs(coefficients) ** 2, axis=0), inners(rest, rest).sum())


def generalized_svd(A: NDArray, B: NDArray, scale: float) -> Components:
    """Return the generalised SVD, given K and L times a basis as the columns of A and B. `scale` is ‖K‖ / ‖L‖."""
    stacked = np.vstack([A, scale * B])
    lengths = np.linalg.norm(stacked, axis=0)
    basis, sizes, _ = np.linalg.svd(stacked / np.where(lengths > 0, lengths, 1), full_matrices=False)
    basis = basis[:, sizes > _DEPENDENT * sizes[0]]
    upper, lower = np.split(basis, [len(A)])
    U, cosines, Vh = np.linalg.svd(upper, full_matrices=False)
    lower = lower @ Vh.conj().T
    sines = np.linalg.norm(lower, axis=0)
    # The small sines get an SVD of their own (Van Loan, 1985).
    near = int(np.sum(sines < _SMALL_SINE))
    if near > 1 and len(lower):
        _, found, Vh = np.linalg.svd(np.linalg.qr(lower[:, :near], "r"))
        sines[:near] = np.pad(found, (0, near - len(found)))
        rotated = U[:, :near] * cosines[:near] @ Vh.conj().T
        cosines[:near] = np.linalg.norm(rotated, axis=0)
        U[:, :near] = rotated / cosines[:near]
    return Components((scale * cosines / sines.clip(_LEAST_SINE)) ** 2, U)


def generalized_svd_of_rows(images: NDArray, penalties: NDArray, scale: float) -> Components:
    """Return the generalised SVD, given K and L times a basis as long rows."""
    Q, A = np.linalg.qr(images.T)
    values, U = generalized_svd(A, np.asarray(np.linalg.qr(penalties.T, "r")), scale)
    return Components(values, Q @ U)


class GrowingQR:
    """The QR factorisation of a matrix that gains a column at a time. It holds Q's columns as rows."""

    def __init__(self, length: int) -> None:
        self.Q = np.empty((0, length))
        self.R = np.empty((0, 0))

    def append(self, column: NDArray) -> None:
        first, column = self.split(column)
        before = norm(column)
        second, column = self.split(column)
        length = norm(column)
        self.R = np.column_stack([self.R, first + second])
        if length > _KAHAN_RATIO * before:
            self.Q = np.vstack([self.Q, column / length])
            self.R = np.pad(self.R, [(0, 1), (0, 0)])
            self.R[-1, -1] = length

    def split(self, vector: NDArray) -> tuple[NDArray, NDArray]:
        """Return its coefficients on Q, and what is left of it."""
        coefficients = (self.Q @ vector.conj()).conj()
        return coefficients, vector - coefficients @ self.Q


class Subspace:
    """The span of some solutions for one right-hand side, and the problem's components there."""

    def __init__(self, N: Normal, data: NDArray, scale: float) -> None:
        self.data = data
        self._N = N
        self.scale = scale
        self.images = GrowingQR(len(data))
        self.penalties = GrowingQR(N.penalty.rows)
        #: As in a `Spectrum`. The last component stands for all that lies outside.
        self.values = np.zeros(1)
        self.energies = inners(data[None], data[None])

    def add(self, x: NDArray) -> None:
        x = x.reshape(1, *self._N.dims).astype(np.result_type(x.dtype, np.float64))
        self.images.append(self._N.K.apply_flat(x)[0])
        self.penalties.append(self._N.penalty.forward(x)[0])
        if not len(self.images.Q):
            return
        components = generalized_svd(self.images.R, self.penalties.R, self.scale)
        inside, outside = self.images.split(self.data)
        self.values = np.append(components.values, 0)
        self.energies = components.energies(inside[None])
        self.energies[-1] += norm(outside) ** 2


def pooled_components(spaces: Sequence[Subspace]) -> Components:
    """Return the components on the span of them all."""
    images = np.vstack([each.images.R.T @ each.images.Q for each in spaces])
    penalties = np.vstack([each.penalties.R.T @ each.penalties.Q for each in spaces])
    return generalized_svd_of_rows(images, penalties, spaces[0].scale)


# The trace of the influence matrix H, from quadratic forms ``zᴴHz`` in random probes z (Girard, 1989).
#
# A probe's coefficients all have one size in a basis that nearly diagonalises H, so only what that basis misses is left
# to chance.

#: The fewest and the most probes that are pooled for a control variate. More capture more of H, at a cubic cost.
_FEWEST_POOLED = 6
_MOST_POOLED = 24
#: Their span captures too little of a trace above this to be worth decomposing.
_MOST_CAPTURED = 60
#: The lesser of two estimated errors is likely to be too low, so that of the control variate is raised by this factor.
_SELECTION_BIAS = 2


def draw_probes(N: Normal, rng: np.random.Generator, count: int) -> NDArray:
    """Return a stack like b whose covariance is the identity."""
    if len(N.blurs) == 1 and N.blurs[0].shape[0] == N.K.shape[0] and N.data.convolves:
        shape = N.blurs[0].dimsd
        Z = fourier.spectrum(rng.standard_normal((count, *shape)), shape)
        return fourier.signal(Z / np.abs(Z), shape, shape)
    signs = rng.choice([-1.0, 1.0], (count, *N.dimsd))
    if N.simplified().penalty.name != "identity":  # The cosines diagonalise differences, whatever K is.
        return fft.idctn(signs, axes=range(1, signs.ndim), norm="ortho")
    affordable = max(N.dimsd) <= LONGEST_AXIS and long_axis(N.dimsd) is None
    if not (affordable and has_basis(N)):
        return signs
    squares = N.squares()
    if len(squares) == 1:
        bases = [np.linalg.eigh(A @ A.T).eigenvectors for A in map(dense, squares[0][0])]
        if math.prod(map(len, bases)) == N.K.shape[0]:
            return kron_apply(bases, signs.reshape(count, *map(len, bases)))
    return signs


def estimate_traces(probes: Sequence[Subspace], damps: NDArray) -> tuple[NDArray, NDArray]:
    """Return the trace at each damp, and its relative standard error.

    If a few components make up the trace, its estimate scatters by as much as its value. But those components lie in
    the span of some probes' solutions, where their trace is known. The other probes then estimate only the rest (Meyer,
    Musco, Musco and Woodruff, 2021).
    """
    factors = [_filter_factors(each.values, damps) for each in probes]
    forms = np.array([phi @ each.energies for phi, each in zip(factors, probes, strict=True)])
    squares = np.array([phi**2 @ each.energies for phi, each in zip(factors, probes, strict=True)])
    traces = forms.mean(axis=0)
    errors = np.sqrt(2 * squares.mean(axis=0) / len(probes))  # That of Gaussian probes.
    if len(probes) > 1:
        errors = np.minimum(errors, _standard_error(forms))
    pooled = min(len(probes) // 2, _MOST_POOLED)
    if pooled >= _FEWEST_POOLED and 0 < traces.min() < _MOST_CAPTURED:
        known = pooled_components(probes[:pooled])
        phi = _filter_factors(known.values, damps)
        controls = np.array([phi @ known.energies(each.data[None])[:-1] for each in probes[pooled:]])
        deflated = forms[pooled:] - controls + phi.sum(axis=1)
        deflated_errors = _SELECTION_BIAS * _standard_error(deflated)
        better = deflated_errors < errors
        traces = np.where(better, deflated.mean(axis=0), traces)
        errors = np.where(better, deflated_errors, errors)
    return traces, errors / np.maximum(traces, np.finfo(np.float64).tiny)


def _filter_factors(values: NDArray, damps: NDArray) -> NDArray:
    return values / (values + damps[:, None] ** 2)


def _standard_error(samples: NDArray) -> NDArray:
    """Return the standard error of the mean. That of a few samples may be low by chance, so it is inflated."""
    count = len(samples)
    return (1 + 2 / count) * samples.std(axis=0, ddof=1) / math.sqrt(count)
