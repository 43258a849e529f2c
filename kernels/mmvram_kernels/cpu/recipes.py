"""Writes down a small call's launches, and runs them again on other tensors, in native code.

A recipe holds an image of the call's jobs and scratch memory, with each address as an offset from a *base*:
the image's own copy, the result, or an input. Addresses are recognised by the memory that they point into,
so a journal pads every tensor by its own size: no launcher strays further.
"""

import array
import ctypes
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels.cpu import compiler, pool
from mmvram_kernels.cpu.elements import BYTE, INT32, INT64, Element
from mmvram_kernels.cpu.llvm import routine
from mmvram_kernels.cpu.pointers import advance, call_address, clear, pointer

_RELOCATE, _LAUNCH, _EXPECT, _ZERO = range(4)
_STEP_WORDS = 5
_IMAGE, _RESULT, _FIRST_INPUT = range(3)
_PROGRAM, _LENGTH, _HEADER_WORDS = range(14, 17)
"""An image starts with the bases, and then the address and the number of the steps."""
_LARGEST_IMAGE = 1 << 18
# `follow` reads only its first argument, and is too short to be worth releasing the GIL for.
_Follow = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_INT8, _INT16 = Element(torch.int8), Element(torch.int16)


class Recipe:
    def __init__(
        self, image: array.array, steps: array.array, like: Tensor, inputs: int, alive: list
    ) -> None:
        self._image, self._steps, self._like, self._alive = image, steps, like, alive
        self._set_bases = struct.Struct(f"{_FIRST_INPUT + inputs}q").pack_into
        self._follow = _Follow(compiler.helper(follow).address)
        image[_PROGRAM], image[_LENGTH] = steps.buffer_info()[0], len(steps) // _STEP_WORDS

    def run(self, inputs: Sequence[int]) -> Tensor | tuple[int, int]:
        """The result, or the step that met an unexpected value, and that value."""
        memory, result = self._image[:], torch.empty_like(self._like)
        address = memory.buffer_info()[0]
        self._set_bases(memory, 0, address, result.data_ptr(), *inputs)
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
        elif kind == _LAUNCH:
            call_address(value, 0, 1, address, 0, 0)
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
    margin: int
    words: Sequence[int] = ()
    """What it holds at first, if that matters."""


class Journal:
    """While it is entered, `pool` reports to it."""

    def __init__(self) -> None:
        self._inputs: list[_Region] = []
        self._regions: list[_Region] = []
        self._events: list[tuple[int, int, int, int]] = []
        self._owners: list[Any] = []
        self._constants: list[Tensor] = []
        self._failed = False

    def __enter__(self) -> None:
        self._token = pool.journal.set(self)

    def __exit__(self, *_: object) -> None:
        pool.journal.reset(self._token)

    def input(self, tensor: Tensor) -> Tensor:
        copy = self.allocate(tensor).copy_(tensor)
        self._inputs.append(self._regions.pop())
        return copy

    def allocate(self, like: Tensor) -> Tensor:
        count = like.numel()
        padded = like.new_empty(3 * count + 2)
        self._owners.append(padded)
        self._regions.append(
            _Region(padded.data_ptr() + like.nbytes + like.itemsize, like.nbytes, like.nbytes)
        )
        return padded[count + 1 : 2 * count + 1].view(like.shape)

    def memory(self, owner: array.array) -> None:
        self._owners.append(owner)
        self._regions.append(_Region(owner.buffer_info()[0], 8 * len(owner), 0, owner[:]))

    def launch(self, kernel: int, context: array.array) -> None:
        self.memory(context)
        self._events.append((_LAUNCH, context.buffer_info()[0], 0, kernel))

    def expect(self, address: int, size: int, value: int) -> None:
        self._events.append((_EXPECT, address, size, value))

    def zero(self, tensor: Tensor) -> None:
        if not tensor.is_contiguous():
            self.give_up()
        elif tensor.numel():
            self._events.append((_ZERO, tensor.data_ptr(), tensor.nbytes, 0))

    def keep_alive(self, tensor: Tensor) -> None:
        """A tensor from before the call is a constant, whose address the recipe may hold."""
        if not any(_holds(region, tensor.data_ptr()) for region in (*self._inputs, *self._regions)):
            self._constants.append(tensor)

    def give_up(self) -> None:
        self._failed = True

    def recipe(self, result: Tensor) -> Recipe | None:
        whole = [region for region in self._regions if region[:2] == (result.data_ptr(), result.nbytes)]
        if self._failed or not whole or not result.is_contiguous():
            return None
        places = [(whole[0], _RESULT, 0), *((r, _FIRST_INPUT + i, 0) for i, r in enumerate(self._inputs))]
        image = array.array("q", [0]) * _HEADER_WORDS
        for region in self._regions:
            if region is not whole[0]:
                if 8 * len(image) + region.size > _LARGEST_IMAGE:
                    return None
                places.append((region, _IMAGE, 8 * len(image)))
                image.extend(region.words or array.array("q", [0]) * (region.size // 8 + 1))

        def place(address: int) -> tuple[int, int] | None:
            return next(
                ((base, at + address - r.start) for r, base, at in places if _holds(r, address)), None
            )

        steps = array.array("q")
        for region, _, at in places:
            for i, word in enumerate(region.words):
                if word and (found := place(word)):
                    steps.extend((_RELOCATE, *found, 0, at // 8 + i))
        for kind, address, size, value in self._events:
            if (found := place(address)) is None:
                return None
            steps.extend((kind, *found, size, value))
        like = result.new_empty(result.shape)
        return Recipe(image, steps, like, len(self._inputs), self._constants)


def _holds(region: _Region, address: int) -> bool:
    return region.start - region.margin <= address <= region.start + region.size + region.margin
