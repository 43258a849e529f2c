"""Compiles a kernel to a C function, once for each set of constants, and only when a call needs it.

Native code reaches a kernel through its *link*: a word that holds the kernel's address, or 0 until it has
been compiled. A kernel's parameters are integers and named tuples of them, and then its constants.
"""

import ctypes
import functools
import gc
import hashlib
import inspect
import types
import typing
from collections.abc import Callable
from typing import Any

import numpy
import torch

from mmvram_kernels import compiling
from mmvram_kernels.cpu.runtime import cache, machine_code
from mmvram_kernels.cpu.simd.elements import Element
from mmvram_kernels.cpu.simd.front_end import lowered
from mmvram_kernels.cpu.simd.operators import Combiner
from mmvram_kernels.cpu.simd.pointers import read_struct
from mmvram_kernels.cpu.simd.strips import Variant
from mmvram_kernels.interface import Operator

Constant = torch.dtype | Operator | Variant | bool
"""What a kernel is specialised for."""

# Stand-ins for a wrapper's globals. Each compilation gets a copy of the wrapper, with its own values.
BODY: Any = None
PARAMETERS: Any = None
CONSTANTS: Any = None

_linked: dict[int, tuple[ctypes.c_int64, tuple]] = {}
"""By a link's address: the link, and the arguments of `address_of_kernel`."""


def _helper(arguments: int) -> int:
    """The C function around a helper. It takes the address of the helper's arguments."""
    return BODY(*(read_struct(arguments, PARAMETERS) + CONSTANTS))


def helper(body: Any, *constants: Constant) -> int:
    """Returns the link to a helper, which is a kernel that other kernels call with `call_address`."""
    return link(_helper, body, constants)


@functools.cache
def link(wrapper: Callable[..., int], body: Any, constants: tuple[Constant, ...]) -> int:
    """Returns the address of a kernel's link. It compiles nothing."""
    word = ctypes.c_int64()
    _linked[ctypes.addressof(word)] = word, (wrapper, body, constants)
    return ctypes.addressof(word)


def resolve(link_address: int) -> None:
    """Loads or compiles the kernel of an empty link, and fills the link in."""
    word, kernel = _linked[link_address]
    word.value = address_of_kernel(*kernel)


def blank(kind: Any) -> Any:
    """An all-zero value of an integer type, or of a named tuple of such types."""
    # Numba would type a Python 0 as that very constant.
    return numpy.int64(0) if kind is int else kind(*map(blank, typing.get_type_hints(kind).values()))


def parameters_of(body: Any) -> tuple:
    """Returns a blank for each parameter that is read from memory: those that are not annotated `Any`."""
    kinds = (parameter.annotation for parameter in inspect.signature(body).parameters.values())
    return tuple(blank(kind) for kind in kinds if kind is not Any)


_addresses: dict[tuple, int] = {}


def address_of_kernel(wrapper: Callable[..., int], body: Any, constants: tuple[Constant, ...]) -> int:
    """Loads a kernel from the cache, or else compiles it, and returns its address.

    `wrapper` is the C function, which reads `body`'s arguments from memory and calls it.
    """
    with compiling.lock:
        if (wrapper, body, constants) not in _addresses:
            identity = repr((wrapper.__name__, body.__module__, body.__name__, constants))
            symbol = f"{body.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
            if (code := cache.read(symbol)) is None:
                cache.write(symbol, code := _compile(wrapper, body, constants, symbol))
            _addresses[wrapper, body, constants] = machine_code.load(code, symbol)
        return _addresses[wrapper, body, constants]


def _in_kernel(constant: Constant) -> Any:
    if isinstance(constant, bool | Variant):
        return constant
    return Combiner(constant) if isinstance(constant, Operator) else Element(constant)


def _compile(wrapper: Callable[..., int], body: Any, constants: tuple[Constant, ...], symbol: str) -> bytes:
    compiling.announce("CPU kernels")
    own = {"BODY": body, "PARAMETERS": parameters_of(body), "CONSTANTS": tuple(map(_in_kernel, constants))}
    function = types.FunctionType(wrapper.__code__, wrapper.__globals__ | own)
    # Numba makes objects by the million, and each full collection would visit all of torch's as well.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return machine_code.object_code(lowered(function, wrapper.__code__.co_argcount, symbol), symbol)
    finally:
        if collecting:
            gc.enable()
