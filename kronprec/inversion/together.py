"""A batch with weights or gaps, solved at once by a factor of N: the one that all share, or a block for each member."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.scaling import scaled
from kronprec._util.threads import inners, norm
from kronprec.inversion.factored_form import FactoredForm, Gram, Triangle, least_work
from kronprec.operators.base import flatten
from kronprec.preconditioners.banded import narrowest
from kronprec.preconditioners.cholesky import divide
from kronprec.solvers.problem import Controls
from kronprec.solvers.result import Plan, Result, as_planned, ended, joined, usage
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
#: Those that share a factor are taken in groups with so many entries of data, or of the second number of members.
#: A larger group makes more use of each pass over the factor, and takes fresh memory for each of its copies.
_SHARING_ENTRIES = 2**20
_SHARING = 64
#: The steps of iterative refinement after which a batch is left to the iteration.
_MOST_STEPS = 3
#: So many random sums stand for the members' errors if they pass by this margin, which fails once in 50 million times.
_PROBES = 4
_MARGIN = 100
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
    penalty = sp.csr_array(form.L.conj().T @ form.L)
    results = []
    for members, C in _shared_factor(form, len(B)) if is_shared else _own_factors(N, form, W):
        result = _refined(N, penalty, C, B[members], W if is_shared else W[members], controls)
        if result is None:
            return None
        results.append(result)
    plan = Plan("direct", "the batch is solved by one factor of its normal matrices", _memory(N, len(B)))
    return as_planned(joined(results), plan) if results else None


def _groups(count: int, most: int) -> Iterator[slice]:
    step = math.ceil(count / math.ceil(count / max(most, 1)))
    return (slice(first, first + step) for first in range(0, count, step))


def _shared_factor(form: FactoredForm, count: int) -> Iterator[tuple[slice, Triangle | None]]:
    """Yield groups of members, each with the one factor."""
    C = form.gram.factor()
    most = max(_SHARING_ENTRIES // max(form.N.K.shape), _SHARING)
    return ((members, C) for members in _groups(count, most))


def _own_factors(N: Normal, form: FactoredForm, W: NDArray) -> Iterator[tuple[slice, Triangle | None]]:
    """Yield groups of members, each with its block diagonal factor; or none, if those take too long to form."""
    terms = exact_terms(N.K, N.dims)
    if terms is None or _SPARSE_WORK * count_entries(terms) ** 2 > _OWN_WORK * N.K.shape[0]:
        return
    A = expanded(terms)
    for members in _groups(len(W), _GROUP_ENTRIES // max(A.nnz, math.isqrt(N.K.shape[1] * form.work))):
        yield members, _block_gram(A, form.L, W[members], N).factor()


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
    N: Normal, penalty: sp.csr_array, C: Triangle | None, B: NDArray, W: NDArray, controls: Controls
) -> Result | None:
    """Take Newton's steps with the factor C, until the next one would be short for every member."""
    if C is None:
        return None
    W = flatten(W)
    dtype = np.result_type(N.dtype, B.dtype)
    B = np.where(W > 0, flatten(B), 0).astype(np.result_type(dtype, np.float64), copy=False)
    scales = np.abs(B).max(axis=1, keepdims=True, initial=np.finfo(np.float64).tiny)
    B /= scales
    X = np.zeros((len(B), N.K.shape[1]), B.dtype)
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    xtol = controls.xtol or math.inf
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
        is_close = steps > 0 and residuals.max() <= rtol
        error = _joint_error(C, S / variations(X)[:, None]) if is_close and len(W) == 1 else math.inf
        if error >= xtol / _MARGIN:
            step = divide(C, S if len(W) == 1 else S.reshape(1, -1)).reshape(S.shape)
            error = float(np.max(np.sqrt(inners(step, step)) / variations(X))) if is_close else math.inf
        if is_close and error <= xtol:
            X = (X * scales).astype(dtype, copy=False).reshape(-1, *N.dims)
            return ended(X, history, "rtol", error, usage(memory=C.nbytes))
        X += step
    return None


def _joint_error(C: Triangle, S: NDArray) -> float:
    """Estimate the norm of all the members' steps together, from a few random sums of their residuals."""
    return norm(divide(C, generator().standard_normal((_PROBES, len(S))) @ S)) / math.sqrt(_PROBES)
