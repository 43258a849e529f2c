"""A call's temporary arrays, cut from one allocation."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Triton's wide accesses need 16, and a cache line of its own keeps an array's accesses whole.
_ALIGNMENT = 128


class ScratchArray(int):
    """The address of an array in a workspace, which it keeps alive. There is a subclass for each dtype."""

    dtype: torch.dtype
    item_size: int
    place: tuple[Tensor, int, int]
    """The workspace, the array's offset in bytes, and its length."""

    @property
    def base(self) -> Tensor:
        """The array as a 1-D tensor, which takes far longer to make."""
        workspace, offset, length = self.place
        return workspace[offset : offset + length * self.item_size].view(self.dtype)


_ARRAY_TYPES = {
    dtype: type(f"ScratchArray[{dtype}]", (ScratchArray,), {"dtype": dtype, "item_size": dtype.itemsize})
    for dtype in (torch.bool, torch.int32, torch.int64, torch.float32, torch.float64)
}


def plan_workspace(device: torch.device, *dtypes: torch.dtype) -> Callable[..., list[Any]]:
    """Gives `allocate(*lengths)`, which returns an uninitialised `ScratchArray` for each dtype."""
    kinds = [(_ARRAY_TYPES[dtype], dtype.itemsize) for dtype in dtypes]
    item_sizes = [dtype.itemsize for dtype in dtypes]
    padding = _ALIGNMENT * len(dtypes)
    # This is quicker to call than `torch.empty`, which has more arguments to parse.
    new_bytes = torch.empty(0, dtype=torch.uint8, device=device).new_empty

    def allocate(*lengths: int) -> list[Any]:
        workspace = new_bytes(sum(map(operator.mul, lengths, item_sizes), padding))
        address = workspace.data_ptr()
        offset = 0
        arrays = []
        for (kind, item_size), length in zip(kinds, lengths):  # noqa: B905  (`strict` is slow)
            arrays.append(array := kind(address + offset))
            array.place = workspace, offset, length
            offset += length * item_size + _ALIGNMENT - 1 & -_ALIGNMENT
        return arrays

    return allocate
