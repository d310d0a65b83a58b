"""The spectrum of a problem under a prior covariance, from that of its measurements' signal ``K C Kᴴ``."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import inners
from kronprec.inversion.parameter_choice.projection import NeededRange
from kronprec.inversion.parameter_choice.spectrum import SCAN_POINTS, USUAL_LEAST, Spectrum
from kronprec.preconditioners.measurements import Measurements
from kronprec.solvers.lanczos import Quadrature, quadratures

#: Up to this many measurements, their eigenvectors take about a second.
_MOST_EXACT = 2048
#: The random probes of the trace. More are more accurate, and each costs as much as the data does.
_PROBES = 2
#: The most Lanczos steps. They bound the time.
_MOST_STEPS = 2000
#: The curves are valid down to the damp at which two successive rules differ by this share.
_AGREEMENT = 0.02


def measured_spectrum(measurements: Measurements, B: NDArray, needed: NeededRange) -> tuple[Spectrum, bool]:
    """Return the spectrum for a stack of data, and whether it is valid in the range of damps that is `needed`."""
    rows = measurements.weighted(B)
    count = rows.shape[1]
    if count <= _MOST_EXACT:
        values, U = np.linalg.eigh(measurements.signal_matrix())
        energies = np.sum(np.abs(rows @ U.conj()) ** 2, axis=0)
        return Spectrum(values.clip(0), energies, np.ones(count), values[-1]).limited_below(), True
    V = np.vstack([rows, generator().choice([-1.0, 1.0], (_PROBES, count))])
    rules = quadratures(measurements.signal_product, V, _MOST_STEPS)
    spectrum = _of_rule(next(rules), rows)
    for rule in rules:
        coarser = spectrum
        spectrum = _of_rule(rule, rows)
        if rule.exact:
            break
        spectrum = replace(spectrum, least=_least_valid(coarser, spectrum))
        if spectrum.least <= max(needed(spectrum)[0], USUAL_LEAST * spectrum.norm):
            return spectrum, True
    is_exact = not spectrum.least
    return spectrum.limited_below(), is_exact


def _of_rule(rule: Quadrature, rows: NDArray) -> Spectrum:
    """Return it with the energies from the data's nodes, and the counts from the probes'."""
    energies = np.append(inners(rows, rows), np.zeros(_PROBES))[:, None] * rule.weights
    counts = np.append(np.zeros(len(rows)), np.full(_PROBES, rows.shape[1] / _PROBES))[:, None] * rule.weights
    return Spectrum(rule.nodes.clip(0).ravel(), energies.ravel(), counts.ravel(), float(rule.nodes.max()))


def _least_valid(coarse: Spectrum, fine: Spectrum) -> float:
    damps = fine.norm * np.geomspace(1, USUAL_LEAST, SCAN_POINTS)
    before = coarse.curves(damps)
    after = fine.curves(damps)
    agrees = np.isclose(before.squared_residuals, after.squared_residuals, _AGREEMENT, 0)
    agrees &= np.isclose(before.residual_dof, after.residual_dof, _AGREEMENT, 0)
    return float(damps[max(np.cumprod(agrees).sum() - 1, 0)])
