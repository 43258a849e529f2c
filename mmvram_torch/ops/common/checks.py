"""Checks of dtypes, shapes and options. None of them reads a tensor's values."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import SIGNED_OF_SIZE, TILE_SIZES, UNITS, KernelChoice
from mmvram_torch.dispatch.outputs import wanted_dtype

INTEGERS = frozenset({torch.bool, torch.uint8, *SIGNED_OF_SIZE.values()})
FLOATS = frozenset({torch.float16, torch.bfloat16, torch.float32, torch.float64})
COMPLEXES = frozenset({torch.complex32, torch.complex64, torch.complex128})
DATA_TYPES = INTEGERS | FLOATS | COMPLEXES
WIDE_UNSIGNED = frozenset({torch.uint16, torch.uint32, torch.uint64})
REAL_TYPES = INTEGERS | FLOATS
FLAG_TYPES = INTEGERS | WIDE_UNSIGNED
MASK_TYPES = FLOATS | {torch.bool}
INDEX_TYPES = frozenset({torch.int32, torch.int64})

LARGEST_COUNT = 2**61
_DESCRIPTIONS = {
    DATA_TYPES: "bool, uint8, a signed integer, a float of 16 to 64 bits or complex",
    REAL_TYPES: "bool, uint8, a signed integer or a float of 16 to 64 bits",
    FLOATS: "a float of 16 to 64 bits",
    FLOATS | COMPLEXES: "a float of 16 to 64 bits or complex",
    FLAG_TYPES: "bool or an integer type",
    INTEGERS: "bool, uint8 or a signed integer",
    MASK_TYPES: "bool or a float of 16 to 64 bits",
    INDEX_TYPES: "int32 or int64",
}


def check_tensor(
    name: str, tensor: Tensor, dtypes: frozenset[torch.dtype], beside: Tensor | None = None
) -> None:
    if tensor is None:
        raise TypeError(f"{name} must be a tensor, got None")
    if tensor.layout != torch.strided or tensor.is_nested:
        found = "a nested tensor" if tensor.is_nested else f"layout {tensor.layout}"
        raise TypeError(f"{name} must be a dense tensor, got {found}")
    if tensor.dtype not in dtypes:
        raise TypeError(f"{name} must be {_DESCRIPTIONS[dtypes]}, got {tensor.dtype}")
    if beside is not None and tensor.device != beside.device:
        raise ValueError(
            f"{name} must be on the same device as the data, {beside.device}, got {tensor.device}"
        )


def check_vector(name: str, tensor: Tensor, length: Any = None, length_of: str = "") -> None:
    if tensor.dim() != 1:
        raise ValueError(f"{name} must be 1-D, got shape {tuple(tensor.shape)}")
    if length is not None and differ(tensor.shape[0], length):
        raise ValueError(f"{name} must have {length} entries, like {length_of}, got {tensor.shape[0]}")


def check_shape(name: str, tensor: Tensor, shape: Sequence[int]) -> None:
    if tensor.dim() != len(shape) or any(map(differ, tensor.shape, shape)):
        raise ValueError(f"{name} must have shape {tuple(shape)}, got {tuple(tensor.shape)}")


def check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")


def check_count(name: str, count: int | None) -> None:
    if isinstance(count, int) and count < 0:
        raise ValueError(f"{name} must not be negative, got {count}")
    if isinstance(count, int) and count > LARGEST_COUNT:
        raise ValueError(f"{name} must be at most 2⁶¹, got {count}")


def resized(x: Tensor, dim: int, length: Any) -> list[Any]:
    shape = list(x.shape)
    shape[dim] = length
    return shape


def differ(a: Any, b: Any) -> bool:
    # Symbolic sizes are left to the real call: comparing them here would add a guard to compiled code.
    return isinstance(a, int) and isinstance(b, int) and a != b


def is_one(size: Any) -> bool:
    """Whether a size broadcasts. The compiler never makes a 1 symbolic, unless it depends on data."""
    return isinstance(size, int) and size == 1


def wrap_dim(x: Tensor, dim: int, *, allow_scalar: bool = True, name: str = "x") -> int:
    if not allow_scalar and x.dim() == 0:
        raise ValueError(f"{name} must have at least one dimension, got a 0-d tensor")
    rank = max(x.dim(), 1)
    if not -rank <= dim < rank:
        raise IndexError(
            f"dim must be in [{-rank}, {rank - 1}] for {name} of shape {tuple(x.shape)}, got {dim}"
        )
    return dim % rank


def default_dim(op: str, x: Any, *descriptors: Any) -> int:
    """For an op whose namesake in torch runs along the last dimension, where segments lie along the first."""
    if (
        isinstance(x, Tensor)
        and x.dim() > 1
        and not x.is_nested
        and all(each is None for each in descriptors)
    ):
        raise ValueError(
            f"{op} needs dim for x of shape {tuple(x.shape)}: give dim=-1 to run along the last dimension, "
            f"as torch.{op} does, or dim=0 to run along the first"
        )
    return 0


def kernel_choice(unit: str, s: int | None) -> KernelChoice:
    check_choice("unit", unit, UNITS)
    if s is not None and s not in TILE_SIZES:
        raise ValueError(f"s must be one of {TILE_SIZES} or None, got {s}")
    return KernelChoice(unit, s)


def check_out(out: Tensor | None, beside: Tensor) -> None:
    if out is not None:
        check_tensor("out", out, DATA_TYPES, beside)


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """A type of at least 32 bits for arithmetic on floats or complex numbers."""
    return functools.reduce(torch.promote_types, dtypes, torch.float32)


def sum_dtype(source: torch.dtype, out_dtype: torch.dtype | None, out: Tensor | None) -> torch.dtype:
    """The type of a sum or product of `source` values."""
    name = "out_dtype" if out is None else "out"
    wanted = wanted_dtype(out_dtype, out)
    if wanted is None:
        return torch.int64 if source in INTEGERS else source
    if wanted not in DATA_TYPES or wanted == torch.bool:
        raise TypeError(f"{name} must be uint8, a signed integer, a float or complex, got {wanted}")
    if (source in COMPLEXES and wanted not in COMPLEXES) or (source in FLOATS and wanted in INTEGERS):
        raise TypeError(f"{name} must be able to hold sums of {source}, got {wanted}")
    return wanted


def needs_exact_kernel(call: Any, dtype: torch.dtype) -> bool:
    """For a sum of x whose result has that type. One of integers into integers is exact anyway."""
    if not getattr(call, "exact", False):
        return False
    if getattr(call, "op", "sum") != "sum":
        raise ValueError(f"exact must be False unless op is 'sum', got op={call.op!r}")
    if call.x.dtype in INTEGERS and dtype not in INTEGERS:
        raise TypeError(f"with exact=True, sums of {call.x.dtype} must have an integer type, got {dtype}")
    return dtype not in INTEGERS
