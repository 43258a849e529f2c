"""Workers, and how they claim tasks. They run on torch's own threads, through `torch_parallel_for`.

Numba's `parallel=True` is no substitute: its OpenMP layer resets torch's thread count and dies in forked
workers, and its other layer aborts when Python threads call it at once.

Every thread calls the same worker, which takes tasks from a shared counter. The partition into tasks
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
# The rest are a counter for each *share* of the tasks, in `claim_own_tasks`.
_FIRST_SHARE, _SHARE_BITS = 8, 4
_SHARES = 1 << _SHARE_BITS
CONTROL_WORDS = _FIRST_SHARE + _SHARES

# Stand-ins, as in `compiler`.
BODY: Any = None
PARAMETERS: Any = None
CONSTANTS: Any = None


def _worker(_begin: int, _end: int, context: int) -> int:
    """The C function around a worker.

    `set_flush_denormal` changes one thread alone, so each thread borrows the launching thread's float state.
    """
    control = pointer(context, INT64)
    own_state = address_of(stack(INT64, FLOAT_STATE_WORDS))
    if control[FLOAT_STATE]:
        save_float_state(own_state)
        restore_float_state(control[FLOAT_STATE])
    BODY(read_struct(control[JOB], PARAMETERS[0]), control, *CONSTANTS)
    if control[FLOAT_STATE]:
        restore_float_state(own_state)
    return 0


def worker(body: Any, *constants: compiler.Constant) -> int:
    """Returns the link to `body(job, control, *constants)`, as a callback for torch's thread pool."""
    return compiler.link(_worker, body, constants)


@inlined
def thread_number(control: Any) -> int:
    """Returns a number of this thread's own, below torch's thread count. A worker may ask only once."""
    return fetch_add(control, _ARRIVED, 1)


@inlined
def claim(control: Any, count: int) -> int:
    """Claims the next `count` tasks for this thread, and returns the first."""
    return fetch_add(control, _CLAIMED, count)


@routine
def claim_chunks(control: Any, n: int, chunk_size: int) -> Iterator[int]:
    """Yields the start of each chunk that this thread claims, out of `n` elements."""
    start = claim(control, chunk_size)
    while start < n:
        yield start
        start = claim(control, chunk_size)


@routine
def claim_tasks(control: Any, num_tasks: int, tasks_per_claim: int) -> Iterator[int]:
    """Yields each task that this thread claims. Small tasks are claimed several at a time."""
    task = claim(control, tasks_per_claim)
    while task < num_tasks:
        yield task
        task = task + 1 if (task + 1) % tasks_per_claim else claim(control, tasks_per_claim)


@routine
def claim_own_tasks(control: Any, num_tasks: int) -> Iterator[int]:
    """`claim_tasks`, but the threads start far apart, and join in one another's shares only at the end.

    Each then takes one long run, as in torch's own ops, so data stays in the cache of the core that wrote it.
    """
    number, home, grain = thread_number(control), 0, (num_tasks >> 2 * _SHARE_BITS) + 1
    for bit in range(_SHARE_BITS):
        home = home << 1 | number >> bit & 1
    for turn in range(_SHARES):
        share = (home + turn) % _SHARES
        first, stop = share * num_tasks >> _SHARE_BITS, (share + 1) * num_tasks >> _SHARE_BITS
        while first + control[_FIRST_SHARE + share] < stop:
            start = first + fetch_add(control, _FIRST_SHARE + share, grain)
            for task in range(start, min(start + grain, stop)):  # noqa: UP028  (Numba has no `yield from`)
                yield task


@inlined
def finishes_last(control: Any, done: int, num_tasks: int) -> bool:
    """Reports `done` tasks. Returns True on the one thread that completes them all, if no index was bad."""
    return done > 0 and fetch_add(control, _FINISHED, done) + done == num_tasks and control[FAULT] == 0


@inlined
def report_bad_index(control: Any) -> None:
    """Makes the step raise `BadIndexError` once the launch has ended."""
    fetch_add(control, FAULT, 1)
