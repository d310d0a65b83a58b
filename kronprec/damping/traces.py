"""The trace of the influence matrix H, from quadratic forms ``zᴴHz`` in random probes z (Girard, 1989).

A probe's coefficients all have one size in a basis that nearly diagonalises H, so only what that basis misses is left
to chance.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec import _fourier as fourier
from kronprec.damping.subspace import Subspace, pooled_components
from kronprec.kronecker.axes import long_axis
from kronprec.kronecker.products import dense, kron_apply
from kronprec.preconditioners.choice.rules import has_basis
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS

#: So many probes are pooled for a control variate, at the least and at the most. More find more of H, at a cubic cost.
_FEWEST_POOLED, _MOST_POOLED = 6, 24
#: Their span holds too little of a trace above this to be worth decomposing.
_MOST_CAPTURED = 60
#: The lesser of two estimated errors is likely to be too low, so the second is raised by this factor.
_CAUTION = 2


def draw_probes(N: Normal, rng: np.random.Generator, count: int) -> NDArray:
    """Return a stack like b whose covariance is the identity."""
    if len(N.blurs) == 1 and N.blurs[0].shape[0] == N.K.shape[0] and N.data.convolves:
        shape = N.blurs[0].dimsd
        Z = fourier.spectrum(rng.standard_normal((count, *shape)), shape)
        return fourier.signal(Z / np.abs(Z), shape, shape)
    signs = rng.choice([-1.0, 1.0], (count, *N.dimsd))
    if N.simplified().penalty.name != "identity":  # Differences pass the smooth cosines, whatever K is.
        return fft.idctn(signs, axes=range(1, signs.ndim), norm="ortho")
    affordable = max(N.dimsd) <= LONGEST_AXIS and long_axis(N.dimsd) is None
    if affordable and has_basis(N) and len(squares := N.squares()) == 1:
        bases = [np.linalg.eigh(A @ A.T).eigenvectors for A in map(dense, squares[0][0])]
        if math.prod(map(len, bases)) == N.K.shape[0]:
            return kron_apply(bases, signs.reshape(count, *map(len, bases)))
    return signs


def estimate_traces(probes: Sequence[Subspace], damps: NDArray) -> tuple[NDArray, NDArray]:
    """Return the trace at each damp, and its relative standard error.

    A trace of a few components scatters by as much as it is. But those lie in the span of some probes' solutions, where
    their trace is known, so the other probes need only estimate the rest (Meyer, Musco, Musco and Woodruff, 2021).
    """
    factors = [_filter_factors(each.values, damps) for each in probes]
    forms = np.array([phi @ each.energies for phi, each in zip(factors, probes, strict=True)])
    squares = np.array([phi**2 @ each.energies for phi, each in zip(factors, probes, strict=True)])
    traces = forms.mean(axis=0)
    errors = np.sqrt(2 * squares.mean(axis=0) / len(probes))  # As it would be with no basis at all.
    if len(probes) > 1:
        errors = np.minimum(errors, _standard_error(forms))
    pooled = min(len(probes) // 2, _MOST_POOLED)
    if pooled >= _FEWEST_POOLED and 0 < traces.min() < _MOST_CAPTURED:
        known = pooled_components(probes[:pooled])
        phi = _filter_factors(known.values, damps)
        controls = np.array([phi @ known.energies(each.data[None])[:-1] for each in probes[pooled:]])
        deflated = forms[pooled:] - controls + phi.sum(axis=1)
        lesser = _CAUTION * _standard_error(deflated)
        better = lesser < errors
        traces = np.where(better, deflated.mean(axis=0), traces)
        errors = np.where(better, lesser, errors)
    return traces, errors / np.maximum(traces, np.finfo(np.float64).tiny)


def _filter_factors(values: NDArray, damps: NDArray) -> NDArray:
    return values / (values + damps[:, None] ** 2)


def _standard_error(samples: NDArray) -> NDArray:
    """Return that of their mean. The scatter of a few may be low by chance, and is raised for it."""
    count = len(samples)
    return (1 + 2 / count) * samples.std(axis=0, ddof=1) / math.sqrt(count)
