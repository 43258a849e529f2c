"""Compiles kernels to C functions, once per specialisation, and caches them on disk if it can."""

import functools
import hashlib
import types as python_types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from numba import cfunc, typeof, types

import mmvram_kernels
from mmvram_kernels.cpu.simd.elements import INT64, Element
from mmvram_kernels.cpu.simd.llvm import OPTIONS, TARGET
from mmvram_kernels.cpu.simd.operators import Combiner
from mmvram_kernels.cpu.simd.pointers import pointer, read_struct
from mmvram_kernels.interface import Operator

Constant = torch.dtype | Operator
"""What a kernel is specialised for."""

CONTROL_WORDS = 8
"""A launch's shared counters fill the cache line before its job."""

# Stand-ins: `_compile` gives each copy of the two entry points its own values.
BODY: Any = None
JOB: Any = None
ELEMENTS: Any = None

# Two threads may compile the same kernel. `functools.cache` keeps one, but both addresses are in use.
_alive: list[Any] = []


def _worker_entry(_begin: int, _end: int, context: int) -> None:
    BODY(read_struct(context + 8 * CONTROL_WORDS, JOB), pointer(context, INT64), *ELEMENTS)


def _helper_entry(a: int, b: int, c: int, d: int, e: int) -> int:
    return BODY(a, b, c, d, e, *ELEMENTS)


@functools.cache
def worker(body: Any, job_type: type, *constants: Constant) -> Any:
    """`body(job, control, *elements)` as a callback for torch's thread pool."""
    return _compile(_worker_entry, types.void(*[types.int64] * 3), body, blank(job_type), constants)


@functools.cache
def helper(body: Any, *constants: Constant) -> Any:
    """`body(five integers, *elements)`, for kernels to call by its `address`."""
    return _compile(_helper_entry, types.int64(*[types.int64] * 5), body, None, constants)


def blank(record: Any) -> Any:
    """An all-zero instance of a named tuple of integers and other such tuples."""
    return record(*(0 if field is int else blank(field) for field in typing.get_type_hints(record).values()))


@functools.cache
def _fingerprint() -> str:
    """Numba's cache watches only the file of the function compiled, not those that it calls into."""
    package = Path(mmvram_kernels.__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(sources + repr(TARGET).encode()).hexdigest()[:16]


def _compile(
    entry: Callable[..., Any], signature: Any, body: Any, job: Any, constants: tuple[Constant, ...]
) -> Any:
    elements = tuple(Combiner(c) if isinstance(c, Operator) else Element(c) for c in constants)
    namespace = {**globals(), "BODY": body, "JOB": job, "ELEMENTS": elements}
    function = python_types.FunctionType(entry.__code__, namespace)
    # Each specialisation gets its own cache index: processes that share one can mix up its entries.
    names = (str(typeof(element)) for element in elements)
    function.__name__ = function.__qualname__ = "_".join([body.__name__, *names, _fingerprint()])
    try:
        compiled = cfunc(signature, cache=True, **OPTIONS)(function)
    except (RuntimeError, OSError):  # no folder is writable, or the disk is full
        compiled = cfunc(signature, **OPTIONS)(function)
    _alive.append(compiled)
    return compiled
