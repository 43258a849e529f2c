"""Inputs, and the runner through which tests reach a back end."""

import importlib.util
import inspect
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference

ROOT = Path(__file__).resolve().parent.parent
HAS_TRITON = importlib.util.find_spec("triton") is not None
needs_triton = pytest.mark.skipif(not HAS_TRITON, reason="Triton is not installed")

INTEGERS = [torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64]
FLOATS = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
DTYPES = [*INTEGERS, *FLOATS, torch.complex64, torch.complex128]
STRUCTURES = ["blocks", "band", "stencil", "mixed", "loose"]
KINDS = ["flags", "offsets", "lengths", "ids"]
DIRECTIONS = [
    {"exclusive": exclusive, "reverse": reverse} for exclusive in (False, True) for reverse in (False, True)
]


@dataclass
class Backend:
    name: str
    device: str
    unit: str

    def size(self, interpreted, native):
        return interpreted if self.name in ("interpreter", "simulator") else native

    def place(self, value):
        """Moves a tensor to the device, with its strides and alignment."""
        if not isinstance(value, torch.Tensor) or value.device.type == self.device:
            return value
        if value.layout != torch.strided:
            return value.to(self.device)
        storage = value.untyped_storage().to(device=torch.device(self.device))
        return value.new_empty(0, device=self.device).set_(
            storage, value.storage_offset(), value.shape, value.stride()
        )

    def __call__(self, op, /, *args, **kwargs):
        kernel = {"unit": self.unit} if "unit" in inspect.signature(getattr(mm, op)).parameters else {}
        return getattr(mm, op)(
            *map(self.place, args), **kernel | {k: self.place(v) for k, v in kwargs.items()}
        )

    def check(self, op, /, *args, **kwargs):
        """Runs an op, and holds it to the oracle and to leaving its inputs alone."""
        args, kwargs = [self.place(arg) for arg in args], {k: self.place(v) for k, v in kwargs.items()}
        described = {k: v for k, v in kwargs.items() if k not in ("out", "out_dtype", "s", "exact")}
        inputs = [t for t in (*args, *described.values()) if isinstance(t, torch.Tensor)]
        before = list(map(bits, inputs))
        result = self(op, *args, **kwargs)
        fault = reference.mismatch(result, getattr(reference, op)(*args, **described))
        assert fault is None, f"{op}: {fault}"
        assert list(map(bits, inputs)) == before
        return result

    def paper(self, op, *args, **kwargs):
        """Runs one of `mm.paper`, and holds it to leaving its inputs alone."""
        function, args = getattr(mm.paper, op), [self.place(arg) for arg in args]
        kernel = {"unit": self.unit} if "unit" in inspect.signature(function).parameters else {}
        inputs = [arg for arg in args if isinstance(arg, torch.Tensor)]
        before = list(map(bits, inputs))
        result = function(*args, **kernel, **kwargs)
        assert list(map(bits, inputs)) == before
        return result


def bits(tensor):
    dense = tensor.values() if tensor.layout == torch.sparse_csr else tensor.to_dense()
    return (
        dense.cpu()
        .resolve_conj()
        .flatten()
        .clone(memory_format=torch.contiguous_format)
        .view(torch.uint8)
        .numpy()
        .tobytes()
    )


def values(shape, dtype=torch.float32):
    """Integers cover their whole range, so that every limb is used and sums wrap."""
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    if dtype == torch.bool:
        return torch.rand(shape) < 0.5
    if dtype in INTEGERS:
        return torch.randint(-(2**63), 2**63 - 1, shape).to(dtype)
    return torch.randn(shape, dtype=dtype)


def whole_numbers(shape, dtype, largest=3):
    """`values`, but floats are small whole numbers, whose sums are exact in any order."""
    x = values(shape, dtype)
    if dtype not in INTEGERS:
        parts = torch.view_as_real(x) if dtype.is_complex else x
        parts.copy_(torch.randint(-largest, largest + 1, parts.shape))
    return x


def flags(shape, mean_length):
    return torch.rand(shape) < 1 / mean_length


def segments(kind, n, mean_length):
    """A keyword argument. All but flags have empty segments; offsets and lengths leave elements out."""
    heads = flags(n, mean_length)
    if kind == "flags":
        return {kind: heads}
    ids = (heads * torch.randint(1, 3, (n,))).cumsum(0) + 1
    offsets = torch.from_numpy(reference.to_offsets(ids=ids)).clamp(n // 50, n - n // 40)
    return {kind: {"ids": ids, "offsets": offsets, "lengths": offsets.diff()}[kind]}


def matrix(row_lengths, columns, dtype=torch.float32, index=torch.int32):
    """Columns are unsorted, and may repeat."""
    crow = torch.cat(
        [torch.zeros(1, dtype=torch.int64), torch.as_tensor(row_lengths, dtype=torch.int64).cumsum(0)]
    )
    col = torch.randint(max(columns, 1), (int(crow[-1]),), dtype=index)
    return csr(crow.to(index), col, values(len(col), dtype), columns)


def structured(name, dtype=torch.float32):
    """Sorted matrices with each kind of panel, and the edges between them."""
    if name == "blocks":  # two long block rows, ragged edges, and blocks that need no index
        mask = mm.patterns.bigbird(600, 24, random_blocks=1).to_dense()[:109]
    elif name == "band":
        mask = mm.patterns.sliding_window(150, 20).to_dense()
    elif name == "stencil":
        mask = torch.isin(torch.arange(140)[:, None] - torch.arange(150), torch.tensor([*range(-9, 9, 2)]))
    elif name == "mixed":  # panels of every small height, between loose and empty rows
        heights = torch.tensor([1, 40, 1, 1, 2, 3, 1, 17, 5, 9, 70, 1])
        mask = (
            (torch.rand(12, 90) < 0.4)
            .index_fill(0, torch.tensor([2, 4]), False)
            .repeat_interleave(heights, 0)
        )
    else:
        mask = torch.rand(70, 50) < 0.1
    A = mask.to_sparse_csr()
    return csr(A.crow_indices().int(), A.col_indices().int(), values(A._nnz(), dtype), mask.shape[1])


def csr(crow, col, stored, columns):
    return torch.sparse_csr_tensor(crow, col, stored, (len(crow) - 1, columns), check_invariants=False)


def check_every_op(backend, x, dim=0, mean_length=10, kinds=("flags", "offsets"), **kernel):
    n = x.shape[dim]
    backend.check("scan", x, dim=dim, **kernel)
    for kind in kinds:
        described = segments(kind, n, mean_length)
        backend.check("segmented_scan", x, dim=dim, reverse=kind == "offsets", **described, **kernel)
        backend.check("segmented_sum", x, dim=dim, **described, **kernel)
    backend.check("compress", x, flags(n, 2), dim=dim, **kernel)
    backend.check("diff", x, dim=dim, **kernel)


def python(*arguments, cwd=ROOT, check=True, **environment):
    """Runs a fresh interpreter."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTEST_XDIST_WORKER": ""} | environment,  # under xdist, benchmarks turn off
        capture_output=True,
        text=True,
        timeout=1500,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result
