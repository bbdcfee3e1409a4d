"""Taking many small steps without Python between them: on CUDA, as replays of a graph."""

import threading
from collections.abc import Callable
from functools import cache

import torch

# A process can record one graph at a time.
_LOCK = threading.Lock()


class Repeater:
    """Repeats steps on one device. Their graphs share a pool of memory, which goes with this."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._last: torch.cuda.CUDAGraph | None = None

    def __call__(self, step: Callable[[], None], times: int) -> None:
        """Take a step `times` times.

        It must keep all its state in tensors that it changes in place, and read none of them.
        """
        if times < 2 or not can_record(self._device):
            for _ in range(times):
                step()
            return
        stream = _stream_on(self._device)
        with _LOCK, torch.cuda.device(self._device):
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                # The first step sets up cuBLAS for the stream, which a recording cannot do.
                step()
                graph = self._recorded(step)
                for _ in range(times - 1):
                    graph.replay()
            stream.synchronize()

    def _recorded(self, step: Callable[[], None]) -> torch.cuda.CUDAGraph:
        """`torch.cuda.graph` would also empty the whole process's cache of memory."""
        graph, pool = torch.cuda.CUDAGraph(), self._last.pool() if self._last else None
        graph.capture_begin(pool=pool, capture_error_mode="thread_local")
        try:
            step()
        finally:
            graph.capture_end()
        self._last = graph
        return graph


def can_record(device: torch.device) -> bool:
    """A recording in inference mode would leave tensors behind that break the user's own graphs."""
    return device.type == "cuda" and not torch.is_inference_mode_enabled()


@cache
def _stream_on(device: torch.device) -> torch.cuda.Stream:
    """cuBLAS keeps a workspace for each stream that it has seen, so there is just one."""
    return torch.cuda.Stream(device)
