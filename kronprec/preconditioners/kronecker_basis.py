"""A quick basis for the Kronecker preconditioner: singular vectors where they matter, cosines elsewhere."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec.kronecker.decompose import leading_terms, rough_terms
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.products import dense
from kronprec.kronecker.sum import KroneckerSum

#: A squared column norm below this share of the penalty's hardly changes the normal matrix.
NEGLIGIBLE = 0.1


def quick_basis(K: Structured, damp: float, terms: int | None, lowest: list[NDArray]) -> tuple[KroneckerSum, list[NDArray]]:
    """Return the terms that matter at this `damp`, and nearly the right singular vectors of the first one's factors.

    A blur is almost diagonal in cosines, and damps most of them far below `damp`. Only the block of the others is
    diagonalised, which is the bulk of the set-up saved. `lowest` holds the least ‖Lv‖² for each cosine of each axis.
    """
    rtol = 0.0 if terms else min(0.1, 2.5 * damp / K._gain)
    S = leading_terms(K, terms or rough_terms(K), rtol, rough=True, dtype=np.float64)
    images = [fft.dct(dense(A), norm="ortho") for A in S.factors[0]]
    energies = [np.einsum("ij,ij->j", image, image) for image in images]
    gain = math.prod(float(energy.max()) for energy in energies)
    # There is no use in a basis that is finer than the first term is accurate.
    tolerance = min(NEGLIGIBLE, float(np.linalg.norm(S.weights[1:] / (S.weights[0] or 1.0))))
    bases = []
    for image, energy, penalty in zip(images, energies, lowest, strict=True):
        felt = np.flatnonzero(energy * gain >= tolerance * damp**2 * penalty * energy.max())
        block, rotation = image[:, felt], np.eye(len(energy))
        rotation[np.ix_(felt, felt)] = np.linalg.eigh(block.T @ block).eigenvectors[:, ::-1]
        bases.append(fft.idct(rotation, axis=0, norm="ortho"))
    return S, bases
