"""Writes down a call's launches, and runs them again on other tensors, in native code.

A recipe holds an image of the call's jobs and small buffers, with each address as an offset from a *base*:
the image's own copy, an input, the result or a large temporary. An `Address` gets the base of the memory that
it points into, so a job must hold none that lies outside its tensor.
"""

import array
import ctypes
import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu.runtime import compiler, pool
from mmvram_kernels.cpu.simd.elements import BYTE, INT32, INT64, Element
from mmvram_kernels.cpu.simd.llvm import routine
from mmvram_kernels.cpu.simd.pointers import advance, call_address, clear, pointer
from mmvram_kernels.memory import empty

_RELOCATE, _LAUNCH, _EXPECT, _ZERO = range(4)
_STEP_WORDS = 5
_MOST_BASES, _PROGRAM, _LENGTH, _PARALLEL_FOR, _HEADER_WORDS = 16, *range(16, 20)
"""An image starts with the bases, then the address and the number of the steps, and torch's pool."""
_ABSOLUTE = _MOST_BASES - 1
"""This base stays zero, for constants."""
_SMALL_BYTES = 1 << 14
_LARGEST_GUESSED = 1 << 22
"""Up to inputs of this many bytes, a wasted launch costs less than the set-up that a recipe saves."""
_LARGEST_IMAGE = 1 << 18
_INT8, _INT16 = Element(torch.int8), Element(torch.int16)
# `follow` reads only its first argument. A small call is too short to be worth releasing the GIL for.
_Holding, _Releasing = (
    kind(ctypes.c_int64, ctypes.c_void_p) for kind in (ctypes.PYFUNCTYPE, ctypes.CFUNCTYPE)
)


class Recipe:
    def __init__(
        self,
        image: array.array,
        steps: array.array,
        inputs: int,
        allocated: list[Tensor],
        small: bool,
        constants: list["_Region"],
    ) -> None:
        """`allocated` is the result, and then the temporaries that are not in the image."""
        self._image, self._steps = image, steps
        self._constants = list({region.start: region.owner for region in constants}.items())
        self._small = small and len(allocated) == 1
        self._like = allocated[0].new_empty(allocated[0].shape if self._small else ())
        self._buffers = [(tensor.shape, tensor.dtype) for tensor in allocated]
        self._set_bases = struct.Struct(f"{1 + inputs + len(allocated)}q").pack_into
        self._follow = (_Holding if self._small else _Releasing)(compiler.helper(follow).address)
        image[_PROGRAM], image[_LENGTH] = steps.buffer_info()[0], len(steps) // _STEP_WORDS
        image[_PARALLEL_FOR] = pool.PARALLEL_FOR_ADDRESS

    def run(self, inputs: Sequence[int]) -> Tensor | tuple[int, int]:
        """The result, or the step that met an unexpected value, and that value."""
        for address, tensor in self._constants:  # sharing one with another process moves it
            if tensor.data_ptr() != address:
                return 0, tensor.data_ptr()
        memory = self._image[:]
        address = memory.buffer_info()[0]
        if self._small:
            result = torch.empty_like(self._like)
            self._set_bases(memory, 0, address, *inputs, result.data_ptr())
        else:
            result, *_ = buffers = [empty(self._like, *buffer) for buffer in self._buffers]
            self._set_bases(memory, 0, address, *inputs, *map(Tensor.data_ptr, buffers))
        stopped = self._follow(address)
        return (stopped, memory[0]) if stopped else result


@routine
def follow(memory: int, _b: int, _c: int, _d: int, _e: int) -> int:
    bases = pointer(memory, INT64)
    for i in range(bases[_LENGTH]):
        step = advance(pointer(bases[_PROGRAM], INT64), i * _STEP_WORDS)
        kind, address, size, value = step[0], bases[step[1]] + step[2], step[3], step[4]
        if kind == _RELOCATE:
            bases[value] = address
        elif kind == _LAUNCH and size <= 1:  # its size is the number of threads
            call_address(value, 0, 1, address, 0, 0)
        elif kind == _LAUNCH:
            if call_address(bases[_PARALLEL_FOR], 0, size, 1, value, address) & 0xFFFFFFFF:
                bases[0] = 0
                return i + 1
        elif kind == _ZERO:
            clear(pointer(address, BYTE), size)
        else:
            if size == 8:
                found = pointer(address, INT64)[0]
            elif size == 4:
                found = pointer(address, INT32)[0]
            else:
                found = pointer(address, _INT16)[0] if size == 2 else pointer(address, _INT8)[0]
            if found != value:
                bases[0] = found
                return i + 1
    return 0


class _Region(NamedTuple):
    start: int
    size: int
    owner: Any
    words: Sequence[int] = ()
    """What it holds at first, if that matters."""
    addresses: frozenset[int] = frozenset()
    """Which of the words are addresses."""

    def holds(self, address: int) -> bool:
        return self.start <= address < self.start + self.size


def _region_of(tensor: Tensor) -> _Region:
    return _Region(tensor.data_ptr(), tensor.nbytes, tensor)


class Journal:
    """While it is entered, `pool` reports to it. The inputs are contiguous."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self._inputs, self._regions = list(map(_region_of, inputs)), list[_Region]()
        self._small = all(region.size <= 8 * _SMALL_BYTES for region in self._inputs)
        self._events: list[tuple[int, int, int, int]] = []
        self._constants: list[_Region] = []
        self._failed = False

    def inputs_overlap(self) -> bool:
        """Then an address would not tell which of them it belongs to."""
        pairs = itertools.permutations(self._inputs, 2)
        return any(first.holds(second.start) and second.size for first, second in pairs)

    def __enter__(self) -> None:
        self._token = pool.journal.set(self)

    def __exit__(self, *_: object) -> None:
        pool.journal.reset(self._token)

    def allocated(self, tensor: Tensor) -> None:
        self._regions.append(_region_of(tensor))
        self._small &= tensor.nbytes <= 8 * _SMALL_BYTES

    def memory(self, owner: array.array, addresses: frozenset[int]) -> None:
        self._regions.append(_Region(owner.buffer_info()[0], 8 * len(owner), owner, owner[:], addresses))

    def launch(self, kernel: int, threads: int, context: int, fault: int) -> None:
        """`fault` is the word of the context in which the kernel reports a bad index."""
        self._events += (_LAUNCH, context, threads, kernel), (_EXPECT, context + 8 * fault, 8, 0)

    def expect(self, address: int, size: int, value: int) -> None:
        # If a value that a launch computes were to differ, a large call would have wasted that launch.
        given = (*self._inputs, *self._constants)
        large = any(region.size > _LARGEST_GUESSED for region in given)
        self._failed |= large and not any(region.holds(address) for region in given)
        self._events.append((_EXPECT, address, size, value))

    def zero(self, tensor: Tensor) -> None:
        if not tensor.is_contiguous() or tensor.nbytes > _LARGEST_IMAGE:  # torch would use all its threads
            self.give_up()
        elif tensor.numel():
            self._events.append((_ZERO, tensor.data_ptr(), tensor.nbytes, 0))

    def keep_alive(self, tensor: Tensor) -> None:
        """A tensor from before the call is a constant, whose address the recipe may hold."""
        known = any(region.holds(tensor.data_ptr()) for region in (*self._inputs, *self._regions))
        if tensor.numel() and not known:
            self._constants.append(_region_of(tensor))

    def give_up(self) -> None:
        self._failed = True

    def recipe(self, result: Tensor) -> Recipe | None:
        whole = [region for region in self._regions if region[:2] == (result.data_ptr(), result.nbytes)]
        if self._failed or not whole or not result.is_contiguous():
            return None
        others = [region for region in self._regions if region is not whole[0]]
        large = [region for region in others if region.size > _SMALL_BYTES and not region.words]
        bases = [*self._inputs, whole[0], *large]
        places = [(region, 1 + i, 0) for i, region in enumerate(bases)]
        image = array.array("q", [0]) * _HEADER_WORDS
        for region in others:
            if region.size <= _SMALL_BYTES or region.words:
                places.append((region, 0, 8 * len(image)))
                image.extend(region.words or array.array("q", [0]) * (region.size // 8 + 1))
        if 8 * len(image) > _LARGEST_IMAGE or len(bases) >= _ABSOLUTE:
            return None

        def place(address: int) -> tuple[int, int] | None:
            return next(((base, at + address - r.start) for r, base, at in places if r.holds(address)), None)

        steps, constants = array.array("q"), {region.start for region in self._constants}
        for region, _, at in places:
            for i, word in enumerate(region.words):
                found = place(word) if word else None
                if found and i in region.addresses:
                    steps.extend((_RELOCATE, *found, 0, at // 8 + i))
                elif found or (word and i in region.addresses and word not in constants):
                    return None  # a number that looks like an address, or an address into unknown memory
        places += [(region, _ABSOLUTE, region.start) for region in self._constants]
        for kind, address, size, value in self._events:
            if (found := place(address)) is None:
                return None
            steps.extend((kind, *found, size, value))
        allocated = [result, *(region.owner for region in large)]
        return Recipe(image, steps, len(self._inputs), allocated, self._small, self._constants)
