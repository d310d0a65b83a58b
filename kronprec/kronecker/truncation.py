"""The best short Kronecker sum for an operator whose expansion is known."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from kronprec._memory import check_room
from kronprec._operator import Operator
from kronprec.kronecker.expansion import Structured, Synthesis, Terms, all_terms, sketched_terms
from kronprec.kronecker.sum import KroneckerSum

#: The factors of a sum are held this many more times while they are orthogonalised.
_RECOMPRESSION_COPIES = 3


def rough_terms(K: Structured) -> int:
    """Return the number of terms past which row and column norms hardly improve."""
    return 8 if len(K.dims) <= 2 else 32


def leading_terms(
    K: Structured, terms: int | None, rtol: float, *, rough: bool = False, dtype: DTypeLike | None = None
) -> KroneckerSum:
    """Decompose a structured operator; `rough` allows a quick sketch of a large core, as a preconditioner can."""
    if isinstance(K, KroneckerSum) and K.orthogonal:
        kept = Terms(K.weights[: len(K.factors)], [np.empty((0, 1))])
        count = kept.count(terms, rtol)
        error = math.hypot(K.error, kept.errors[count - 1] * math.sqrt(max(1 - K.error**2, 0)))
        return KroneckerSum.decomposed(K.factors[:count], K.weights, error, K.source)
    if isinstance(K, KroneckerSum):
        size = _RECOMPRESSION_COPIES * 8 * sum(A.size for term in K.factors for A in term)
        check_room(f"Recompressing {len(K.factors)} terms", size, "give fewer terms")
    expansion = K.expansion()
    core = expansion.core
    if rough and terms and core.ndim == 2 and 3 * (terms + 4) < min(core.shape):
        found = sketched_terms(core, terms + 4, passes=1)
    else:
        found = all_terms(core)
    return assemble(found, expansion.syntheses, found.count(terms, rtol), K.dtype if dtype is None else dtype, K)


def assemble(
    found: Terms, syntheses: Sequence[Synthesis], count: int, dtype: DTypeLike, source: Operator | None
) -> KroneckerSum:
    """Build the first `count` terms, each with its weight shared equally among its factors."""
    share = found.weights[:count, None] ** (1 / len(syntheses))
    axes = [
        [A.astype(dtype, copy=False) for A in synthesize(share * vectors[:count])]
        for synthesize, vectors in zip(syntheses, found.vectors, strict=True)
    ]
    return KroneckerSum.decomposed(list(zip(*axes, strict=True)), found.weights, float(found.errors[count - 1]), source)
