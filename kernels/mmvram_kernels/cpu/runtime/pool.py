"""Workers, and how they share out tasks. They run on torch's own threads, through `torch_parallel_for`.

Numba's `parallel=True` is no substitute: its OpenMP layer resets torch's thread count and dies in forked
workers, and its other layer aborts when Python threads call it at once.

Every thread runs the same worker, which takes tasks from a shared counter. How work is cut into tasks
depends on shapes alone, never on the thread count, so results are the same to the bit.
"""

from collections.abc import Iterator
from typing import Any

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.simd.elements import INT64
from mmvram_kernels.cpu.simd.front_end import inlined, routine
from mmvram_kernels.cpu.simd.pointers import (
    FLOAT_STATE_WORDS,
    address_of,
    fetch_add,
    pointer,
    read_struct,
    restore_float_state,
    save_float_state,
    stack,
)

# Waking a thread costs about as much as processing this many elements.
WORK_PER_THREAD = 32768
# The words of a launch's `control`, which its threads share.
_CLAIMED, _FINISHED, FAULT, _ARRIVED, JOB, FLOAT_STATE = range(6)
CONTROL_WORDS = 8

# Stand-ins, as in `compiler`.
BODY: Any = None
PARAMETERS: Any = None
CONSTANTS: Any = None


def _worker(_begin: int, _end: int, context: int) -> int:
    """`set_flush_denormal` changes one thread alone, so each works as the thread that launched it would."""
    control, own_state = pointer(context, INT64), address_of(stack(INT64, FLOAT_STATE_WORDS))
    if control[FLOAT_STATE]:
        save_float_state(own_state)
        restore_float_state(control[FLOAT_STATE])
    BODY(read_struct(control[JOB], PARAMETERS[0]), control, *CONSTANTS)
    if control[FLOAT_STATE]:
        restore_float_state(own_state)
    return 0


def worker(body: Any, *constants: compiler.Constant) -> int:
    """The link to `body(job, control, *constants)`, as a callback for torch's thread pool."""
    return compiler.link(_worker, body, constants)


@inlined
def thread_number(control: Any) -> int:
    """Under torch's thread count. A worker may ask once."""
    return fetch_add(control, _ARRIVED, 1)


@inlined
def claim(control: Any, count: int) -> int:
    """The first of `count` tasks that are now this thread's."""
    return fetch_add(control, _CLAIMED, count)


@routine
def claim_chunks(control: Any, total: int, length: int) -> Iterator[int]:
    """The starts of this thread's runs of `length`, out of `total` elements."""
    start = claim(control, length)
    while start < total:
        yield start
        start = claim(control, length)


@routine
def claim_tasks(control: Any, total: int, batch: int) -> Iterator[int]:
    """This thread's tasks out of `total`, claimed `batch` at a time."""
    task = claim(control, batch)
    while task < total:
        yield task
        task = task + 1 if (task + 1) % batch else claim(control, batch)


@inlined
def finishes_last(control: Any, done: int, total: int) -> bool:
    """Reports `done` tasks. True on the one thread that completes `total`, if no kernel found a fault."""
    return done > 0 and fetch_add(control, _FINISHED, done) + done == total and control[FAULT] == 0


@inlined
def report_bad_index(control: Any) -> None:
    fetch_add(control, FAULT, 1)
