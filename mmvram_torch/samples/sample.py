"""The description of a call."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import torch

SORTED_DESCRIPTORS = ("flags", "offsets", "lengths", "ids")
DESCRIPTORS = (*SORTED_DESCRIPTORS, "index", "groups")
"""The last stands for a `Groups` that is passed as the index."""

Spread = Literal["equal", "even", "skewed", "hostile"]
"""How the segments' lengths vary. With "even", every element is as likely as any other to start a segment,
and "skewed" lengths follow a power law. Only "hostile" has empty segments, one giant segment, elements in no
segment, repeated columns, and integers that fill their type."""

_INPUT_SETTINGS = {
    **dict.fromkeys(DESCRIPTORS, "the segments' mean length, or that of a scattered matrix's rows"),
    "sized": "the op is told num_segments, size or dim_size, so that it need not count",
    "index_per_sequence": "the index has the data's shape, and differs between sequences",
    "nonfinite": "the data holds an infinity and a NaN",
    "gather": "the number of rows that the elements are gathered from",
    "weights": "the rank of the weights",
    "taps": "the width of a convolution",
    "biased": "a convolution has a bias",
    "mask": "one element in this many is set",
    "columns": "the number of a scattered matrix's columns",
    "block": "the side of BigBird's blocks",
    "window": "the reach of a band",
    "width": "the number of columns of a sparse product's dense operands",
    "planned": "the matrix is a SparseMatrix",
    "key_heads": "the number of heads of attention's k and v",
}


class Sample(NamedTuple):
    op: str
    """A name in `mm`, or one such as "paper.scd", "compat.cumsum" or "torch_scatter.scatter_max"."""
    shape: tuple[int, ...]
    """That of the elements, after any gathering or expansion. For a sparse product it is the number of
    entries, or with "block" or "window" the matrix's shape. For attention it is q's."""
    dtype: torch.dtype
    settings: Mapping[str, Any] = {}
    """Those in `_INPUT_SETTINGS` shape the inputs. The others are passed to the op as they are."""
    spread: Spread = "even"
    index_dtype: torch.dtype = torch.int64
    seed: int = 0

    @property
    def dim(self) -> int:
        return self.settings.get("dim", 0) % len(self.shape)

    @property
    def length(self) -> int:
        """The number of elements along `dim`."""
        return self.shape[self.dim]

    @property
    def descriptor(self) -> str | None:
        return next((name for name in DESCRIPTORS if name in self.settings), None)

    @property
    def options(self) -> dict[str, Any]:
        return {name: value for name, value in self.settings.items() if name not in _INPUT_SETTINGS}

    @property
    def has_torch_op(self) -> bool:
        """Whether `torch.ops.mmvram` takes the same call, under the same name."""
        return not (
            "." in self.op or self.op in ("sample", "sparse_attention") or self.settings.get("planned")
        )

    def shape_with(self, length: int) -> tuple[int, ...]:
        """The shape, with another length along `dim`."""
        return (*self.shape[: self.dim], length, *self.shape[self.dim + 1 :])

    def title(self) -> str:
        """As in "segmented_sum float32 [1000, 64] offsets=10"."""
        details = (name if value is True else f"{name}={value}" for name, value in self.settings.items())
        return " ".join([self.op, str(self.dtype).removeprefix("torch."), str(list(self.shape)), *details])
