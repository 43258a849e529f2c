"""A step's one native call. Its *entry* takes scratch memory, cuts the work into a job, and launches workers.

An entry is `body(plan, *arguments, call)`. `plan` is a named tuple of links and options, fixed by the
planner. `call` holds the status: once that is set, launches do nothing, so an entry need not test it at each
step. An entry that meets an empty link stops in this way, and runs again when that kernel has been compiled.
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

# The words of `call`. Blocks of scratch memory form a list, each starting with the address of the one before.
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
    call = stack(INT64, 2)
    call[_STATUS] = call[_SCRATCH] = 0
    result = BODY(read_struct(plan, PARAMETERS[0]), *read_struct(arguments, PARAMETERS[1:]), call)
    block = call[_SCRATCH]
    while block:
        earlier = pointer(block, INT64)[0]
        free(block)
        block = earlier
    return call[_STATUS] if call[_STATUS] else result


def _words(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for field in value:
            yield from _words(field)
    else:
        yield value


def entry(body: Any, plan: tuple) -> Callable[..., int]:
    """A function of `body`'s other arguments, field by field. It runs without the GIL.

    They hold bare addresses: the caller keeps their tensors alive.
    """
    function = _Function(compiler.address_of_kernel(_entry, body, ()))
    planned, *others = (len(list(_words(blank))) for blank in compiler.parameters_of(body))
    fixed, pack = struct.pack(f"{planned}q", *_words(plan)), struct.Struct(f"{sum(others)}q").pack

    def enter(*words: int) -> int:
        while (result := function(fixed, pack(*words))) < 0:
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
    call[_STATUS] = _BAD_INDEX
    return 0


@inlined
def linked(call: Any, link: int) -> int:
    """A kernel's address."""
    address = pointer(link, INT64)[0]
    if address == 0:
        call[_STATUS] = -link
    return address


@routine
def scratch(call: Any, size: int) -> int:
    """The address of `size` zeroed bytes, which last until the entry returns."""
    block = allocate_zeros(_SCRATCH_HEADER + size)
    if block == 0:
        call[_STATUS] = _NO_MEMORY
        return 0
    pointer(block, INT64)[0], call[_SCRATCH] = call[_SCRATCH], block
    return block + _SCRATCH_HEADER


@routine
def launch(call: Any, link: int, job: int, work: int) -> None:
    """Runs a worker on the job at that address, on as many threads as `work` elements deserve."""
    worker, control = linked(call, link), stack(INT64, CONTROL_WORDS)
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
    launch(call, plan.link, job, work)
    return 0


def plan_launch(body: Any, *constants: compiler.Constant) -> Callable[..., None]:
    """For a worker whose job Python makes: a function of the work, and then of the job field by field."""
    enter = entry(_launch_job, _Worker(pool.worker(body, *constants)))

    def run(work: int, *job: int) -> None:
        memory = array.array("q", job)
        enter(memory.buffer_info()[0], work)

    return run
