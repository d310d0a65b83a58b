"""A quick basis for the Kronecker preconditioner: singular vectors where they matter, cosines elsewhere."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._random import generator
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.products import by_axis, dense
from kronprec.kronecker.sum import KroneckerSum
from kronprec.kronecker.truncation import leading_terms, rough_terms
from kronprec.structure.penalty import Penalty

#: A squared column norm below this share of the penalty's hardly changes the normal matrix.
_NEGLIGIBLE = 0.1
_PROBES = 16


def quick_basis(
    K: Structured, damp: float, terms: int | None, L: Penalty
) -> tuple[KroneckerSum, list[NDArray], tuple[slice, ...]]:
    """Return the terms that matter at this `damp`, a basis for each axis, and the box of columns that K acts on.

    A blur is almost diagonal in cosines, and damps most of them far below `damp`. Those stay as they are, and come
    last. Only the others are turned into right singular vectors of the first term, which saves the bulk of the set-up.
    """
    rtol = 0.0 if terms else min(0.1, 3 * damp / K.norm)
    S = leading_terms(K, terms or rough_terms(K), rtol, rough=True, dtype=np.float64)
    # There is no use in a basis that is finer than the first term is accurate.
    tolerance = min(_NEGLIGIBLE, inseparability(S))
    bases, box = [], []
    for axis, (A, peaks) in enumerate(zip(S.factors[0], _peak_norms(S), strict=True)):
        size = len(peaks)
        angles = [np.pi * np.arange(size if other == axis else 1) / size for other in range(len(K.dims))]
        active = peaks >= tolerance * damp**2 * np.ravel(L.symbol(angles))
        active[0] = True
        block, count = fft.dct(dense(A), norm="ortho")[:, active], np.count_nonzero(active)
        rows = np.zeros((size, size))
        rows[:count, active] = np.linalg.eigh(block.T @ block).eigenvectors.T
        rows[np.arange(count, size), ~active] = 1
        bases.append(fft.idct(rows, norm="ortho", overwrite_x=True).T)
        box.append(slice(count))
    return S, bases, tuple(box)


def inseparability(S: KroneckerSum) -> float:
    """Return the norm of all later terms, relative to the first."""
    return float(np.linalg.norm(S.weights[1:] / (S.weights[0] or 1.0)))


def _peak_norms(S: KroneckerSum) -> list[NDArray]:
    """Estimate, for each cosine of each axis, the largest ‖Kv‖² of a product v that has it as a factor."""
    rng, energies = generator(), []
    for matrices, size in zip(by_axis(S.factors), S.dimsd, strict=True):
        probes = rng.standard_normal((_PROBES, size))
        energies.append(np.mean(fft.dct([probes @ A for A in matrices], norm="ortho") ** 2, axis=1))
    tops = np.array([energy.max(axis=1) for energy in energies])
    return [np.delete(tops, axis, axis=0).prod(axis=0) @ energy for axis, energy in enumerate(energies)]
