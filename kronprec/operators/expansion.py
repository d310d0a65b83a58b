"""Operators known as a small tensor in orthonormal bases of matrices, and their rank-one terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec.operators.base import Operator
from kronprec.operators.products import Matrix

#: Turns each row of coordinates into the matrix that has them.
Synthesis = Callable[[NDArray], Sequence[Matrix]]
#: NumPy's SVD holds the matrix twice, both factors twice, and three matrices of workspace.
SVD_COPIES = 9
#: A singular value is rounding error below this multiple of epsilon, times the largest and the root of the length.
_ROUNDINGS = 8
#: Below this share of the squared norm, a difference of squares has too few digits left to give the remainder.
_CANCELLATION = 1e-10
#: The remainder is then estimated on this many random vectors. More give a better estimate, at one product each.
_REMAINDER_SAMPLES = 16


@dataclass(frozen=True)
class Expansion:
    """``K = Σ core[i, j, …] · Q_i ⊗ Q'_j ⊗ …``, where each axis's matrices Q are orthonormal in the Frobenius product.

    The core is Van Loan and Pitsianis's rearrangement of K in other coordinates, so it has the same singular values.
    """

    core: NDArray
    syntheses: Sequence[Synthesis]


class Structured(Operator):
    """An operator whose Kronecker terms can be found without forming it."""

    def expansion(self) -> Expansion:
        """Return the rearranged matrix, as a small core in orthonormal bases."""
        raise NotImplementedError


@dataclass(frozen=True)
class Terms:
    """Mutually orthogonal rank-one terms of a tensor, the largest first. For a matrix they are singular triplets."""

    #: The singular values.
    weights: NDArray
    #: For each axis, one unit vector a row.
    vectors: Sequence[NDArray]
    #: The Frobenius norm of whatever these terms leave out.
    remainder: float = 0.0

    @property
    def errors(self) -> NDArray:
        """The relative Frobenius error after 1, 2, … terms."""
        scale = max(self.weights[0], self.remainder) or 1.0
        squares = np.append(self.weights, self.remainder) ** 2 / scale**2
        tails = np.sqrt(np.cumsum(squares[::-1]))[::-1]  # The norm of the terms from each one on.
        return tails[1:] / (tails[0] or 1.0)

    def count(self, terms: int | None, rtol: float) -> int:
        """Return how few terms reach `rtol`: no more than `terms`, and none that is only rounding error."""
        length = max(vectors.shape[1] for vectors in self.vectors)
        rounding = _ROUNDINGS * np.finfo(np.float64).eps * np.sqrt(length)
        enough = 1 + int(np.sum(self.errors > rtol))
        rank = max(1, int(np.sum(self.weights > rounding * self.weights[0])))
        return min(enough, rank, terms or rank)


def all_terms(core: NDArray) -> Terms:
    """Split a tensor into orthogonal rank-one terms by one SVD an axis.

    For a matrix this is its SVD, and optimal. With more axes each right singular vector is split again: the terms stay
    orthogonal, so the error of any subset is known exactly, though a shorter sum may exist.
    """
    check_room("Finding all Kronecker terms", _entries_to_split(core.shape) * core.itemsize, "ask for fewer terms")
    weights = np.array([np.linalg.norm(core)])
    rest = core.reshape(1, -1) / (weights[0] or 1.0)
    vectors: list[NDArray] = []
    for size in core.shape[:-1]:
        U, s, Vt = np.linalg.svd(rest.reshape(len(rest), size, -1), full_matrices=False)
        vectors = [np.repeat(vector, s.shape[1], axis=0) for vector in vectors]
        vectors.append(U.mT.reshape(-1, size))
        weights = (weights[:, None] * s).ravel()
        rest = Vt.reshape(len(weights), -1)
    order = np.argsort(-weights, kind="stable")
    return Terms(weights[order], [vector[order] for vector in (*vectors, rest)])


def _entries_to_split(shape: Sequence[int]) -> int:
    """Return about how many numbers `all_terms` holds at once: in its first SVD, or as it sorts the terms."""
    count = math.prod(min(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape[:-1]))
    return max(SVD_COPIES * math.prod(shape), 3 * count * sum(shape))


def terms_in_range(R: Matrix, Q: NDArray, norm: float) -> Terms:
    """Return the SVD of ``Q Qᵀ R``, for orthonormal Q and ``norm = ‖R‖_F``."""
    V, s, Ut = np.linalg.svd(R.T @ Q, full_matrices=False)
    missing = 1 - np.sum((s / (norm or 1.0)) ** 2)
    if missing > _CANCELLATION:
        remainder = norm * np.sqrt(missing)
    else:
        samples = R @ generator(1).standard_normal((R.shape[1], _REMAINDER_SAMPLES))
        remainder = np.linalg.norm(samples - Q @ (Q.T @ samples)) / math.sqrt(_REMAINDER_SAMPLES)
    return Terms(s, [Ut @ Q.T, V.T], float(remainder))


def sketched_terms(R: NDArray, count: int, passes: int) -> Terms:
    """Return the `count` leading terms of a dense matrix, nearly, by seeded subspace iteration (a randomized SVD)."""
    Q = np.linalg.qr(R @ generator().standard_normal((R.shape[1], count))).Q
    for _ in range(passes):
        Q = np.linalg.qr(R @ np.linalg.qr(R.T @ Q).Q).Q
    return terms_in_range(R, Q, float(np.linalg.norm(R)))
