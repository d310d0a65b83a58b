"""Lanczos quadrature: the spectrum of a Hermitian operator as a vector sees it, as a few nodes with their weights."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.threads import inners

#: The space is invariant once the off-diagonal entry falls to this share of the diagonal one.
_BREAKDOWN = 1e-10
#: Each rule has this many times the nodes of the last. More take fewer eigenvectors, and overshoot further.
_GROWTH = 1.5


class Quadrature(NamedTuple):
    """``vᴴf(A)v / vᴴv ≈ Σ weights · f(nodes)``, with a row for each v."""

    nodes: NDArray
    weights: NDArray
    #: Whether it holds but for rounding.
    exact: bool


def quadratures(multiply: Callable[[NDArray], NDArray], V: NDArray, most: int) -> Iterator[Quadrature]:
    """Yield Gauss's rules with ever more nodes for the rows of V, until one is exact or has the `most` nodes."""
    V = V / _norms(V)[:, None].clip(np.finfo(np.float64).tiny)
    previous = np.zeros_like(V)
    beta = np.zeros(len(V))
    alphas = []
    betas: list[NDArray] = []
    next_rule = 2
    for step in range(1, most + 1):
        W = multiply(V) - beta[:, None] * previous
        alpha = inners(V, W)
        alphas.append(alpha)
        W -= alpha[:, None] * V
        beta = _norms(W)
        beta[beta <= _BREAKDOWN * alpha] = 0
        if step in (next_rule, most) or not beta.any():
            off_diagonals = np.reshape(betas, (-1, len(V))).T
            values, vectors = zip(*map(linalg.eigh_tridiagonal, np.transpose(alphas), off_diagonals), strict=True)
            yield Quadrature(np.array(values), np.array([each[0] for each in vectors]) ** 2, not beta.any())
            next_rule = int(_GROWTH * next_rule)
        if not beta.any():
            return
        betas.append(beta)
        previous = V
        V = W / np.where(beta > 0, beta, np.inf)[:, None]


def _norms(rows: NDArray) -> NDArray:
    return np.sqrt(inners(rows, rows))
