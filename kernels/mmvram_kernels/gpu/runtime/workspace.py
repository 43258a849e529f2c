"""A call's temporary arrays, cut from one allocation."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Triton's wide accesses need 16, and a cache line of its own keeps a piece's accesses whole.
_ALIGNMENT = 128


class Piece(int):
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


_PIECES = {
    dtype: type(f"Piece[{dtype}]", (Piece,), {"dtype": dtype, "item_size": dtype.itemsize})
    for dtype in (torch.bool, torch.int32, torch.int64, torch.float32, torch.float64)
}


def plan_workspace(device: torch.device, *dtypes: torch.dtype) -> Callable[..., list[Any]]:
    """A function that takes a length for each dtype, and gives uninitialised pieces."""
    kinds = [(_PIECES[dtype], dtype.itemsize) for dtype in dtypes]
    item_sizes, padding = [dtype.itemsize for dtype in dtypes], _ALIGNMENT * len(dtypes)
    new_bytes = torch.empty(
        0, dtype=torch.uint8, device=device
    ).new_empty  # which has fewer arguments to read

    def allocate(*lengths: int) -> list[Any]:
        size = sum(map(operator.mul, lengths, item_sizes), padding)
        workspace = new_bytes(size)
        address, offset, pieces = workspace.data_ptr(), 0, []
        for (kind, item_size), length in zip(kinds, lengths):  # noqa: B905  (`strict` is slow)
            pieces.append(piece := kind(address + offset))
            piece.place = workspace, offset, length
            offset += length * item_size + _ALIGNMENT - 1 & -_ALIGNMENT
        return pieces

    return allocate
