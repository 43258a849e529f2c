"""Runs a kernel on torch's own threads, through the stable C function `torch_parallel_for`.

Numba's `parallel=True` is no substitute: its OpenMP layer resets torch's thread count and dies in forked
workers, and its other layer aborts when Python threads call it at once.

Every thread runs the same worker, which takes tasks from a shared counter. How work is cut into tasks
depends on shapes alone, never on the thread count, so results are the same to the bit.
"""

import array
import ctypes
import functools
import operator
import struct
import sys
import typing
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch

from mmvram_kernels.cpu.runtime import compiler
from mmvram_kernels.cpu.simd.llvm import inlined, routine
from mmvram_kernels.cpu.simd.pointers import Address, fetch_add
from mmvram_kernels.interface import BadIndexError

# Waking a thread costs about as much as processing this many elements.
_WORK_PER_THREAD = 32768
_CLAIMED, _FINISHED, _FAULT, _ARRIVED = range(4)

journal: ContextVar[Any] = ContextVar("mmvram_journal", default=None)
"""A `recipes.Journal`. Launchers must get their memory, and read any, through this module."""

_SIGNED: dict[int, Any] = {1: ctypes.c_int8, 2: ctypes.c_int16, 4: ctypes.c_int32, 8: ctypes.c_int64}

_LIBRARY = {"win32": "torch_cpu.dll", "darwin": "libtorch_cpu.dylib"}.get(sys.platform, "libtorch_cpu.so")
_parallel_for = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / _LIBRARY)).torch_parallel_for
_parallel_for.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 2
_parallel_for.restype = ctypes.c_int32
PARALLEL_FOR_ADDRESS = ctypes.cast(_parallel_for, ctypes.c_void_p).value or 0


def _fields(record: type, prefix: str = "") -> Iterator[tuple[str, bool]]:
    """Each integer's path, and whether it is an address."""
    for name, kind in typing.get_type_hints(record, include_extras=True).items():
        if kind in (int, Address):
            yield prefix + name, kind == Address
        else:
            yield from _fields(kind, f"{prefix}{name}.")


@functools.cache
def _layout(job_type: type) -> tuple[struct.Struct, operator.attrgetter]:
    paths = [path for path, _ in _fields(job_type)]
    return struct.Struct(f"{8 * compiler.CONTROL_WORDS}x{len(paths)}q"), operator.attrgetter(*paths)


@functools.cache
def _address_words(record: type, first: int = 0) -> frozenset[int]:
    return frozenset(i for i, (_, is_address) in enumerate(_fields(record), first) if is_address)


def scratch(size: int) -> tuple[array.array, int]:
    """`size` zeroed bytes: their owner, to hold on to, and their address."""
    return _reported(array.array("q", [0]) * (size // 8 + 1), None)


def stored(record: tuple) -> tuple[array.array, int]:
    """A named tuple of integers in memory, for `read_struct`: its owner, to hold on to, and its address."""
    return _reported(array.array("q", _layout(type(record))[1](record)), type(record))


def _reported(owner: array.array, record: type | None) -> tuple[array.array, int]:
    if (recorder := journal.get()) is not None:
        recorder.memory(owner, frozenset() if record is None else _address_words(record))
    return owner, owner.buffer_info()[0]


def peek(address: int, size: int) -> int:
    """The signed integer of `size` bytes at an address. It is far quicker than indexing a tensor."""
    value = _SIGNED[size].from_address(address).value
    if (recorder := journal.get()) is not None:
        recorder.expect(address, size, value)
    return value


def run(body: Any, job: tuple, work: int, *constants: compiler.Constant) -> None:
    """Calls `body(job, control, *elements)` on as many threads as `work` elements deserve, without the GIL.

    The job holds bare addresses: the caller keeps their tensors alive.
    """
    kernel = compiler.worker(body, type(job), *constants)
    layout, fields = _layout(type(job))
    context = array.array("q", layout.pack(*fields(job)))
    threads = min(torch.get_num_threads(), work // _WORK_PER_THREAD)
    if (recorder := journal.get()) is not None:
        recorder.memory(context, _address_words(type(job), compiler.CONTROL_WORDS))
        recorder.launch(kernel.address, threads, context.buffer_info()[0], _FAULT)
    if threads <= 1:
        kernel.ctypes(0, 1, context.buffer_info()[0])
    elif _parallel_for(0, threads, 1, kernel.address, context.buffer_info()[0]):
        raise RuntimeError("torch's thread pool failed to run a kernel")
    if context[_FAULT]:
        raise BadIndexError


@inlined
def thread_number(control: Any) -> int:
    """Under torch's thread count. A worker may ask once."""
    return fetch_add(control, _ARRIVED, 1)


@inlined
def claim(control: Any, count: int) -> int:
    """The first of `count` tasks that are now this thread's."""
    return fetch_add(control, _CLAIMED, count)


@routine
def share_runs(control: Any, total: int, length: int) -> Iterator[int]:
    """The starts of this thread's runs of `length`, out of `total` elements."""
    start = claim(control, length)
    while start < total:
        yield start
        start = claim(control, length)


@routine
def share(control: Any, total: int, batch: int) -> Iterator[int]:
    """This thread's tasks out of `total`, claimed `batch` at a time."""
    task = claim(control, batch)
    while task < total:
        yield task
        task = task + 1 if (task + 1) % batch else claim(control, batch)


@inlined
def finishes_last(control: Any, done: int, total: int) -> bool:
    """Reports `done` tasks. True on the one thread that completes `total`, if no kernel found a fault."""
    return done > 0 and fetch_add(control, _FINISHED, done) + done == total and control[_FAULT] == 0


@inlined
def report_bad_index(control: Any) -> None:
    fetch_add(control, _FAULT, 1)
