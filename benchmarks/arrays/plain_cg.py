"""The rival: plain CG on the normal equations, by PyTorch's FFTs, with no test that would wait for the device."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
#: Single precision reaches any accuracy if the residual is found in double after every so many steps.
REPLACE_EVERY = 50


def wait() -> None:
    if DEVICE == "cuda":
        torch.cuda.synchronize()


class NormalEquations:
    """``KᵀK + damp²`` for a blur by a PSF of odd size, under the zero or the unknown boundary."""

    def __init__(self, psf: Tensor, shape: Sequence[int], boundary: str, damp: float | Tensor) -> None:
        reach = np.array(psf.shape) // 2
        is_zero = boundary == "zero"
        self.dims = tuple(shape if is_zero else shape + 2 * reach)
        self.grid = [next_fast_len(int(size), real=True) for size in (shape + reach if is_zero else self.dims)]
        self.damp = damp
        self.axes = tuple(range(psf.ndim))
        # The shift puts the observed pixels at the start of the grid.
        padded = torch.zeros(self.grid, dtype=psf.dtype, device=psf.device)
        padded[tuple(map(slice, psf.shape))] = psf
        shifts = tuple(-int(each) for each in (reach if is_zero else 2 * reach))
        self.H = torch.fft.rfftn(padded.roll(shifts, self.axes))
        self.conjugate = self.H.conj().resolve_conj()
        self.observed = torch.zeros_like(padded)
        self.observed[tuple(map(slice, shape))] = 1
        self.unknown = torch.zeros_like(padded)
        self.unknown[tuple(map(slice, self.dims))] = 1

    # The iterates live on the whole grid, so that nothing is padded or cropped in a step.

    def _convolved(self, x: Tensor, H: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x, self.grid) * H, self.grid)

    def rhs(self, b: Tensor) -> Tensor:
        return self._convolved(b, self.conjugate) * self.unknown

    def times(self, x: Tensor) -> Tensor:
        back = self._convolved(self._convolved(x, self.H) * self.observed, self.conjugate)
        return torch.addcmul(self.damp**2 * x, back, self.unknown)

    def cropped(self, x: Tensor) -> Tensor:
        return x[tuple(map(slice, self.dims))]


def dot(x: Tensor, y: Tensor) -> Tensor:
    return torch.dot(x.ravel(), y.ravel())


def iterates(N: NormalEquations, b: Tensor) -> Iterator[Tensor]:
    """Yield x after each step. Nothing is overwritten, so that PyTorch can differentiate it."""
    r = N.rhs(b)
    x = torch.zeros_like(r)
    d = r
    gamma = dot(r, r)
    while True:
        q = N.times(d)
        alpha = gamma / dot(d, q)
        x = torch.addcmul(x, alpha, d)
        r = torch.addcmul(r, -alpha, q)
        previous = gamma
        gamma = dot(r, r)
        d = torch.addcmul(r, gamma / previous, d)
        yield N.cropped(x)


class Replayed:
    """The same steps, in place and in the precision of N, with the residual replaced now and then by that of `exact`.

    On a GPU one step is recorded as a CUDA graph, which takes Python out of the loop.
    """

    def __init__(self, N: NormalEquations, exact: NormalEquations) -> None:
        self.N = N
        self.exact = exact
        self.x, self.r, self.d = (torch.ones_like(N.observed) for _ in range(3))
        self.gamma = dot(self.r, self.r)
        self.step = self._step
        if DEVICE == "cuda":
            self._step()  # The FFTs are planned outside the graph.
            graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graph):
                self._step()
            self.step = graph.replay

    def _step(self) -> None:
        q = self.N.times(self.d)
        alpha = self.gamma / dot(self.d, q)
        self.x.addcmul_(alpha, self.d)
        self.r.addcmul_(alpha, q, value=-1)
        gamma = dot(self.r, self.r)
        torch.addcmul(self.r, gamma / self.gamma, self.d, out=self.d)
        self.gamma.copy_(gamma)

    def run(self, b: Tensor) -> Iterator[None]:
        """Yield after each step."""
        rhs = self.exact.rhs(b)
        self.earlier = torch.zeros_like(rhs)
        self.r.copy_(rhs)
        self.d.copy_(rhs)
        while True:
            self.x.zero_()
            self.gamma.copy_(dot(self.r, self.r))
            for _ in range(REPLACE_EVERY):
                self.step()
                yield
            self.earlier += self.x
            self.r.copy_(rhs - self.exact.times(self.earlier))

    def solution(self) -> Tensor:
        return self.N.cropped(self.earlier + self.x)

    def solve(self, b: Tensor, steps: int) -> Tensor:
        for _ in itertools.islice(self.run(b), steps):
            pass
        return self.solution()
