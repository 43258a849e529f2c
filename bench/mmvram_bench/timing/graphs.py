"""Records calls in CUDA graphs. A replay runs their kernels with none of the host's work between them."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch


class NotRecordedError(Exception):
    """A graph cannot hold the call, so only its whole time is known."""


@functools.cache
def _stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


@contextlib.contextmanager
def recordable(device: torch.device) -> Iterator[None]:
    """Moves a GPU's work off the default stream, which cannot be recorded. On a CPU it does nothing.

    Enter it before any forward pass whose backward pass is timed: autograd returns to the forward's stream.
    """
    if device.type != "cuda":
        yield
        return
    torch.cuda.synchronize(device)
    with torch.cuda.device(device), torch.cuda.stream(_stream(device)):
        yield
    torch.cuda.synchronize(device)


@contextlib.contextmanager
def _refusing_waits() -> Iterator[None]:
    """Torch then raises before it would wait. A wait that reached CUDA would spoil the recording stream."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode|The CUDA Graph is empty")
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)


def record(runs: Sequence[Callable[[], object]]) -> Callable[[], None]:
    """What replays all of `runs`. Call it inside `recordable`."""
    for run in dict.fromkeys(runs):  # a first call may compile, allocate and wait
        run()
    try:
        with _refusing_waits():
            runs[0]()
            graph = torch.cuda.CUDAGraph()
            graph.capture_begin(capture_error_mode="relaxed")
            try:
                for run in runs:
                    run()
            finally:
                graph.capture_end()
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise NotRecordedError("it waits for the GPU" if "synchronizing" in cause else cause) from None
    return graph.replay
