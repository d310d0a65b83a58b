"""Replaying a preconditioner's product as a CUDA graph, in PyTorch.

An edge preconditioner takes hundreds of small operations, which a GPU finishes faster than Python can ask for them. A
product reads no value back, so its operations can be recorded once, and then launched as one.
"""

import gc
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from numpy.typing import NDArray

from kronprec._util.device_array import place_of, unwrapped, wrapped
from kronprec._util.libraries import derived

#: A product is recorded once it has been taken this often. Recording costs about as much as these did.
_CALLS_BEFORE = 3
#: Past this many entries, Python keeps ahead of the GPU, and a graph would only hold memory.
_MOST_ENTRIES = 2**23
#: One stream on each device serves all recordings.
_RECORDING = threading.Lock()

Product = Callable[[NDArray], NDArray]


def replayed(owner: object, product: Product, X: NDArray) -> NDArray:
    """Return ``product(X)``, for the one product of an immutable `owner`. The graph lives as long as that does."""
    place = place_of(X)
    if place is None or getattr(place.device, "type", "") != "cuda" or len(X) > 1 or X.size > _MOST_ENTRIES:
        return product(X)
    stream = sys.modules["torch"].cuda.current_stream(place.device)
    return derived(owner, (place.key, stream.cuda_stream, X.shape, X.dtype), Recording).times(product, X)


class Recording:
    """One graph, with the arrays that it reads and writes. Threads take turns."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._graph: Any = None

    def times(self, product: Product, X: Any) -> NDArray:
        with self._lock:
            self._calls += 1
            if self._calls == _CALLS_BEFORE + 1:
                self._record(product, X)
            if self._graph is not None:
                self._input.copy_(X.value)
                self._graph.replay()
                return wrapped(self._output.clone(), X.place)
        return product(X)

    def _record(self, product: Product, X: Any) -> None:
        torch = sys.modules["torch"]
        place = X.place
        main = torch.cuda.current_stream(place.device)
        side = derived(torch, place.key, lambda: torch.cuda.Stream(place.device))
        with torch.inference_mode(False), torch.no_grad():
            self._input = X.value.clone(memory_format=torch.contiguous_format)
            side.wait_stream(main)
            with _RECORDING, torch.cuda.stream(side):
                product(wrapped(self._input, place))  # The libraries plan and allocate for each stream.
                copies = place.copies
                product(wrapped(self._input, place))
                if place.copies == copies:  # A graph cannot hold a copy from the host.
                    self._capture(torch.cuda.CUDAGraph(), product, place)
            side.synchronize()

    def _capture(self, graph: Any, product: Product, place: Any) -> None:
        with ExitStack() as afterwards:
            if gc.isenabled():  # Freeing an older graph now would spoil this one.
                gc.disable()
                afterwards.callback(gc.enable)
            graph.capture_begin(capture_error_mode="thread_local")
            afterwards.callback(graph.capture_end)
            self._output = unwrapped(product(wrapped(self._input, place)))
        self._place = place  # It holds the small operands.
        self._graph = graph
