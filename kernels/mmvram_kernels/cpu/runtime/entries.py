"""A step's one native call. Its *entry* takes scratch memory, describes the job, and launches workers.

An entry is `body(plan, *arguments, call)`. `plan` is a named tuple of links (see `compiler`) and options,
fixed by the planner. `call` holds the status. Once that is set, launches do nothing, so an entry need not
test it after each one. An entry that meets an empty link stops in this way, and is called again from its
start when that kernel has been compiled.
"""

import array
import ctypes
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.runtime.pool import CONTROL_WORDS, FAULT, FLOAT_STATE, JOB, WORK_PER_THREAD
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    FLOAT_STATE_WORDS,
    address_of,
    allocate,
    allocate_zeros,
    call_worker,
    clear,
    free,
    parallel_for,
    pointer,
    read_struct,
    save_float_state,
    stack,
)
from mmvram_kernels.interface import BadIndexError

# The words of `call`. Scratch allocations form a list: each starts with the address of the one before.
_STATUS, _SCRATCH = range(2)
# Any other negative status is minus the address of an empty link.
_BAD_INDEX, _NO_MEMORY, _POOL_FAILED = -1, -2, -3
_SCRATCH_HEADER = 16

# Stand-ins, as in `compiler`.
BODY: Any = None
PARAMETERS: Any = None

# It takes two `bytes`, which ctypes passes as pointers. Declaring that would only add conversions.
_Function = ctypes.CFUNCTYPE(ctypes.c_int64)


def _entry(plan: int, arguments: int) -> int:
    """The C function around an entry. It frees the scratch memory, and returns the status or the result."""
    call = stack(INT64, 2)
    call[_STATUS] = call[_SCRATCH] = 0
    result = BODY(read_struct(plan, PARAMETERS[0]), *read_struct(arguments, PARAMETERS[1:]), call)
    allocation = call[_SCRATCH]
    while allocation:
        earlier = pointer(allocation, INT64)[0]
        free(allocation)
        allocation = earlier
    return call[_STATUS] if call[_STATUS] else result


def _words(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for field in value:
            yield from _words(field)
    else:
        yield value


def entry(body: Any, plan: tuple) -> Callable[..., int]:
    """Returns a Python function that calls `body` without the GIL.

    It takes the arguments between `plan` and `call`, with named tuples flattened into their fields. They hold
    bare addresses, so the caller must keep the tensors alive.
    """
    function = _Function(compiler.address_of_kernel(_entry, body, ()))
    plan_words, *argument_words = (len(list(_words(blank))) for blank in compiler.parameters_of(body))
    packed_plan = struct.pack(f"{plan_words}q", *_words(plan))
    pack = struct.Struct(f"{sum(argument_words)}q").pack

    def enter(*words: int) -> int:
        while (result := function(packed_plan, pack(*words))) < 0:
            if result == _BAD_INDEX:
                raise BadIndexError
            if result == _NO_MEMORY:
                raise MemoryError("a kernel's scratch memory could not be allocated")
            if result == _POOL_FAILED:
                raise RuntimeError("torch's thread pool failed to run a kernel")
            compiler.resolve(-result)
        return result

    return enter


@inlined
def bad_index(call: Any) -> int:
    """Makes the step raise `BadIndexError`. It returns 0, for the entry to return."""
    call[_STATUS] = _BAD_INDEX
    return 0


@inlined
def linked(call: Any, link: int) -> int:
    """Returns a kernel's address. If its link is empty, it sets the status so that the kernel is compiled."""
    address = pointer(link, INT64)[0]
    if address == 0:
        call[_STATUS] = -link
    return address


@routine
def scratch(call: Any, size: int) -> int:
    """Returns the address of `size` zeroed bytes, which last until the entry returns, or 0 on failure."""
    return _kept(call, allocate_zeros(_SCRATCH_HEADER + size))


@inlined
def raw_scratch(call: Any, size: int) -> int:
    """`scratch` that is not zeroed."""
    return _kept(call, allocate(_SCRATCH_HEADER + size))


@inlined
def _kept(call: Any, allocation: int) -> int:
    if allocation == 0:
        call[_STATUS] = _NO_MEMORY
        return 0
    pointer(allocation, INT64)[0] = call[_SCRATCH]
    call[_SCRATCH] = allocation
    return allocation + _SCRATCH_HEADER


@routine
def launch(call: Any, link: int, job: int, work: int) -> None:
    """Calls a worker with the job at that address, on as many threads as `work` elements deserve."""
    worker = linked(call, link)
    control = stack(INT64, CONTROL_WORDS)
    if call[_STATUS]:
        return
    clear(control, CONTROL_WORDS)
    control[JOB] = job
    if work < 2 * WORK_PER_THREAD:
        call_worker(worker, address_of(control))
    else:
        control[FLOAT_STATE] = address_of(stack(INT64, FLOAT_STATE_WORDS))
        save_float_state(control[FLOAT_STATE])
        if parallel_for(work // WORK_PER_THREAD, worker, address_of(control)):
            call[_STATUS] = _POOL_FAILED
    if control[FAULT]:
        bad_index(call)


class _Worker(NamedTuple):
    link: int


@routine
def _launch_job(plan: _Worker, job: int, work: int, call: Any) -> int:
    """The entry of `plan_launch`."""
    launch(call, plan.link, job, work)
    return 0


def plan_launch(body: Any, *constants: compiler.Constant) -> Callable[..., None]:
    """Returns `launch_job(work, *fields)`, for a worker whose job is made in Python and needs no entry."""
    enter = entry(_launch_job, _Worker(pool.worker(body, *constants)))

    def launch_job(work: int, *job: int) -> None:
        memory = array.array("q", job)
        enter(memory.buffer_info()[0], work)

    return launch_job
