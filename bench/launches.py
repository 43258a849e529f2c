"""The host's work in a GPU call, with no GPU: every step up to the call into CUDA, against a stub driver."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import mmvram_torch as mm
from mmvram_bench.cases.new_shapes import idle_driver
from mmvram_kernels.gpu.runtime import launch as launching

TARGET = "sm_90"


def through_triton(launch: launching.Launch) -> None:
    """The usual way to launch, as a peer."""
    launch.kernel[(launch.programs,)](*launch.arguments, **launch.options)


@contextlib.contextmanager
def stubbed(prepared: bool = True) -> Iterator[None]:
    """Without `prepared`, every launch goes Triton's usual way."""
    with idle_driver(), contextlib.nullcontext() if prepared else launching.diverting(TARGET, through_triton):
        yield


def calls(
    n: int, dtype: torch.dtype = torch.float32, inner: tuple[int, ...] = ()
) -> dict[str, Callable[[], Any]]:
    """No kernel runs, so the tensors stay uninitialised."""
    x, m = torch.empty(n, *inner, dtype=dtype), n // 10 + 1
    flags = torch.empty(n, dtype=torch.bool)
    offsets = torch.empty(m + 1, dtype=torch.int32)
    named: dict[str, Callable[[], Any]] = {
        "scan": partial(mm.scan, x),
        "segmented_scan flags": partial(mm.segmented_scan, x, flags=flags),
        "segmented_scan offsets": partial(mm.segmented_scan, x, offsets=offsets),
        "segmented_sum flags": partial(mm.segmented_sum, x, flags=flags, num_segments=m),
        "segmented_sum offsets": partial(mm.segmented_sum, x, offsets=offsets),
    }
    if not inner:
        named["spmv"] = partial(torch.ops.mmvram.spmv, offsets, torch.empty(n, dtype=torch.int32), x, x)
    return named


def function_calls(call: Callable[[], Any]) -> int:
    """How many Python and C functions a warm call enters, which no load on the machine changes."""
    call()
    events: list[str] = []
    previous = sys.getprofile()
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        call()
    finally:
        sys.setprofile(previous)
    return events.count("call") + events.count("c_call")
