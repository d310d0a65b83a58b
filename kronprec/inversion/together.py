"""A batch with weights or gaps, solved at once by a factor of N: the one that all share, or a block for each member."""

import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.memory import fits
from kronprec._util.scaling import scaled
from kronprec._util.threads import inners
from kronprec.inversion.factored_form import FactoredForm, Gram, Triangle, least_work
from kronprec.operators.base import flatten
from kronprec.preconditioners.banded import narrowest
from kronprec.preconditioners.cholesky import divide
from kronprec.solvers.problem import Controls
from kronprec.solvers.result import Plan, Result, ended, joined
from kronprec.solvers.stopping import DEFAULT_RTOL, variations
from kronprec.structure.entries import count_entries, exact_terms, expanded
from kronprec.structure.normal import Normal

#: Members that share their weights share a factor from this many on. Fewer are iterated on sooner than it is found.
_LEAST_SHARING = 16
#: Each of them then pays for this much of the square of its width.
_SQUARED_WIDTH = 4096
#: A member's own factor may take this much work, which is about the least that its own iteration takes.
_OWN_WORK = 2**27
#: Multiplying two entries of a sparse matrix takes as long as so much of that work.
_SPARSE_WORK = 50
#: The members with their own factors are taken in groups whose bands have this many entries.
_GROUP_ENTRIES = 2**22
#: The steps of iterative refinement after which a batch is left to the iteration.
_MOST_STEPS = 3
#: The solve holds this many copies of the data and of x.
_COPIES = 6


def solved_together(N: Normal, B: NDArray, W: NDArray, controls: Controls) -> Result | None:
    """Return the result for stacks of data and of weights, of which there may be one for all; or None.

    It is None where a factor would cost more than the iterations, and where it cannot show that every x is right.
    """
    size = N.K.shape[1]
    is_shared = len(W) == 1
    most_work = size * _SQUARED_WIDTH * len(B) if is_shared else _OWN_WORK
    if is_shared and (len(B) < _LEAST_SHARING or not np.ptp(W)):
        return None
    if least_work(N.dims) > most_work or not fits(_memory(N, len(B))):
        return None
    weights = W.mean(axis=0)
    form = FactoredForm.find(N, weights, N.weighted(weights))
    if form is None or form.work > most_work:
        return None
    if is_shared:
        return _refined(N, form.L, form.gram.factor(), B, W, controls)
    terms = exact_terms(N.K, N.dims)
    if terms is None or _SPARSE_WORK * count_entries(terms) ** 2 > _OWN_WORK * N.K.shape[0]:
        return None
    A = expanded(terms)
    step = max(_GROUP_ENTRIES // max(A.nnz, math.isqrt(size * form.work)), 1)
    results = []
    for members in (slice(first, first + step) for first in range(0, len(B), step)):
        result = _refined(N, form.L, _block_gram(A, form.L, W[members], N).factor(), B[members], W[members], controls)
        if result is None:
            return None
        results.append(result)
    return joined(results)


def _memory(N: Normal, count: int) -> int:
    return _COPIES * count * np.result_type(N.dtype, np.float64).itemsize * sum(N.K.shape)


def _block_gram(A: sp.csr_array, L: sp.csr_array, W: NDArray, N: Normal) -> Gram:
    """Return the block diagonal matrix of each member's N, with each block in the order that makes it narrowest."""
    members = sp.eye_array(len(W))
    rows = sp.vstack([scaled(sp.kron(members, A, "csr"), np.sqrt(W.ravel()), None), sp.kron(members, L, "csr")], "csr")
    width, order = narrowest(abs(A).T @ abs(A) + abs(L).T @ abs(L), N.dims)
    stacked_order = np.add.outer(len(order) * np.arange(len(W)), order).ravel()
    return Gram(sp.csr_array(rows.conj().T @ rows), lambda: rows, (len(W), *N.dims), band=(width, stacked_order))


def _refined(
    N: Normal, L: sp.csr_array, C: Triangle | None, B: NDArray, W: NDArray, controls: Controls
) -> Result | None:
    """Take Newton's steps with the factor C, until the next one would be short for every member."""
    if C is None:
        return None
    W = flatten(W)
    dtype = np.result_type(N.dtype, B.dtype)
    B = np.where(W > 0, flatten(B), 0).astype(np.result_type(dtype, np.float64), copy=False)
    scales = np.abs(B).max(axis=1, keepdims=True, initial=np.finfo(np.float64).tiny)
    B /= scales
    penalty = sp.csr_array(L.conj().T @ L)
    X = np.zeros((len(B), N.K.shape[1]), B.dtype)
    history = []
    for steps in range(1 + _MOST_STEPS):
        R = B - N.K.apply_flat(X) if steps else B
        WR = W * R
        S = N.K.apply_flat(WR, adjoint=True)
        if steps:
            S -= (penalty @ X.T).T
        else:
            rhs_norms = np.sqrt(inners(S, S)).clip(np.finfo(np.float64).tiny)
        residuals = np.sqrt(inners(S, S)) / rhs_norms
        history.append((scales[:, 0] * np.sqrt(inners(R, WR)), residuals))
        step = divide(C, S if len(W) == 1 else S.reshape(1, -1)).reshape(S.shape)
        error = float(np.max(np.sqrt(inners(step, step)) / variations(X))) if steps else math.inf
        rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
        if residuals.max() <= rtol and error <= (controls.xtol or math.inf):
            plan = Plan(
                "direct", "the batch is solved by one factor of its normal matrices", _memory(N, len(B)) + C.nbytes
            )
            return ended((X * scales).astype(dtype, copy=False).reshape(-1, *N.dims), history, "rtol", error, plan)
        X += step
    return None
