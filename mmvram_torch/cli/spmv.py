"""`mmvram spmv`."""

import enum
from pathlib import Path
from typing import Annotated

import torch
import typer

from mmvram_bench.cases import workloads
from mmvram_bench.timing import turns
from mmvram_torch.cli.terminal import DeviceOption, choose_device, describe_device, printable, race
from mmvram_torch.matrix_market import SIZE_LIMIT, read_matrix

_DTYPES = "float16 bfloat16 float32 float64 complex64 complex128 uint8 int8 int16 int32 int64"
_Dtype = enum.StrEnum("_Dtype", _DTYPES)  # type: ignore[misc]


def spmv(
    file: Annotated[
        Path,
        typer.Argument(help="A Matrix Market file: .mtx, .mtx.gz or SuiteSparse's .tar.gz.", readable=False),
    ],
    dtype: Annotated[
        _Dtype | None, typer.Option(help="Default: the 64-bit type of the file's field.")
    ] = None,
    device: DeviceOption = None,
    rounds: Annotated[int, typer.Option(min=1, help="Turns that each contender is timed for.")] = 25,
    limit: Annotated[
        int, typer.Option(min=0, help="Refuse more rows, columns or entries than this.")
    ] = SIZE_LIMIT,
) -> None:
    """Multiply a matrix by a random vector, planned and unplanned; verify and time both beside the peers."""
    place = choose_device(device)
    A = read_matrix(file, dtype=None if dtype is None else getattr(torch, dtype.value), limit=limit)
    size = f"{A.shape[0]:,} x {A.shape[1]:,}, {A.values().numel():,} stored values"
    print(
        f"{printable(file.name)}: {size}, {str(A.dtype).removeprefix('torch.')}, on {describe_device(place)}"
    )
    turns.reuse_memory()
    race(workloads.spmv(A, place, also_planned=True), rounds)
