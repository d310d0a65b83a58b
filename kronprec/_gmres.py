"""GMRES (Saad and Schultz, 1986), for an inner system that is symmetric but indefinite.

SciPy's shows neither its basis nor its iterates, and the caller here needs both: it keeps a by-product of each basis
vector, and combines those.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._threads import norm


def gmres(
    multiply: Callable[[NDArray], NDArray], rhs: NDArray, most: int
) -> Iterator[tuple[float, Callable[[], NDArray]]]:
    """Yield, after each product, the residual's norm and what gives the weights of the vectors that were multiplied."""
    basis, size = np.empty((most + 1, len(rhs)), rhs.dtype), norm(rhs)
    R, projected, rotations = np.zeros((most, most)), [size], list[tuple[float, float]]()
    basis[0] = rhs / (size or 1.0)
    for count in range(1, most + 1):
        w, column = multiply(basis[count - 1]), np.zeros(count)
        for _ in range(2):  # Gram–Schmidt, twice. Neither product wakes BLAS's threads.
            shares = np.einsum("ij,j->i", basis[:count], w)
            w -= np.einsum("i,ij->j", shares, basis[:count])
            column += shares
        entries, length = column.tolist(), norm(w)
        for row, (cosine, sine) in enumerate(rotations):
            entries[row : row + 2] = (
                cosine * entries[row] + sine * entries[row + 1],
                cosine * entries[row + 1] - sine * entries[row],
            )
        if not (pivot := math.hypot(entries[-1], length)) > 0:
            return
        rotations.append((entries[-1] / pivot, length / pivot))
        R[:count, count - 1] = *entries[:-1], pivot
        projected[-1:] = rotations[-1][0] * projected[-1], -rotations[-1][1] * projected[-1]
        basis[count] = w / (length or 1.0)
        yield abs(projected[-1]), lambda k=count: linalg.solve_triangular(R[:k, :k], projected[:k])  # type: ignore[misc]
