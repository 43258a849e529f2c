"""Planned sparse products and sparse attention, beside their peers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import mmvram_torch as mm
from mmvram_bench.cases.workloads import Run, Workload, as_scipy, normal, our_units
from mmvram_bench.peers import mkl
from mmvram_bench.peers.names import TORCH_BSR, TORCH_CSR
from mmvram_bench.peers.optional_peers import UnavailableError
from mmvram_torch import reference

HEADS, HEAD_WIDTH, BLOCK, RANDOM_BLOCKS = 8, 64, 64, 2
_FLEX_TILE = 128
_BSR_SIDES = (64, 32, 16, 8, 4, 2)
# Of the largest output. The contract gives no bound for attention.
_ATTENTION_TOLERANCES = {torch.float32: 2.0**-16, torch.float16: 2.0**-8, torch.bfloat16: 2.0**-5}


def _single(matrix: Tensor) -> Tensor:
    """As fp32 with int32 indices, which suit every peer. Of complex values, the real parts."""
    values = matrix.values().real if matrix.is_complex() else matrix.values()
    arrays = matrix.crow_indices().int(), matrix.col_indices().int(), values.float().contiguous()
    return torch.sparse_csr_tensor(*arrays, matrix.shape, check_invariants=False)


def full_block_side(A: Tensor) -> int | None:
    """The side of the largest blocks that hold no zeros.

    Blocks are counted, not built: scattered entries would each take a whole block of memory.
    """
    crow = A.crow_indices().numpy()
    col = A.col_indices().numpy()
    for side in _BSR_SIDES:
        if any(size % side for size in A.shape) or (crow % side).any():
            continue
        runs = col.reshape(-1, side)
        if (runs[:, 0] % side).any() or (np.diff(runs) != 1).any():
            continue
        block_rows = np.repeat(np.arange(A.shape[0]) // side, np.diff(crow) // side)
        if len(np.unique(block_rows * A.shape[1] + runs[:, 0])) * side == len(runs):
            return side
    return None


def block_peer(A: Tensor, dense: Tensor) -> Run:
    if (side := full_block_side(A)) is None:
        raise UnavailableError("the matrix is not made of full blocks")
    blocks = as_scipy(A.float()).tobsr((side, side))
    crow, col, values = (
        torch.from_numpy(array).to(dense.device) for array in (blocks.indptr, blocks.indices, blocks.data)
    )
    return partial(torch.matmul, torch.sparse_bsr_tensor(crow, col, values.to(A.dtype), A.shape), dense)


def _add_peer(workload: Workload, name: str, run: Run, dtype: torch.dtype) -> None:
    """Whether torch has a product in 16 bits depends on its release and on the device."""
    if dtype.itemsize > 2:
        workload.peers[name] = run
    else:
        workload.optional[name] = lambda: run


def _product(A: Tensor, dense: Tensor, ours: Callable[..., Tensor]) -> Workload:
    wide = as_scipy(A.double())
    numbers = reference.widen(dense)
    bound = reference.DOUBLE_BOUND if A.dtype == torch.float64 else reference.SINGLE_BOUND
    expected = reference.Expected(wide @ numbers, abs(wide) @ np.abs(numbers), bound)
    placed = A.to(dense.device)
    moved = A.values().nbytes + dense.nbytes + dense.element_size() * expected.value.size
    planned = mm.SparseMatrix(placed)
    runs = our_units(dense.device, partial(ours, planned, dense))
    # The operator is what users call, and has no `unit`.
    workload = Workload(
        dense.device, expected, moved, {"mmvram": lambda: planned @ dense} if dense.is_cpu else runs
    )
    _add_peer(
        workload, TORCH_CSR, partial(torch.mv if dense.dim() == 1 else torch.mm, placed, dense), A.dtype
    )
    if not dense.is_cpu:
        workload.optional[TORCH_BSR] = partial(block_peer, A, dense)
    elif A.dtype.itemsize > 2 and mkl.version():
        workload.peers["MKL, optimised"] = mkl.Product(A, dense)
    return workload


def planned_spmv(matrix: Tensor, device: torch.device, dtype: torch.dtype = torch.float32) -> Workload:
    A = _single(matrix).to(dtype)
    x = normal((A.shape[1],), device).to(dtype)
    workload = _product(A, x, mm.spmv)
    if x.is_cpu:
        workload.peers["SciPy CSR"] = partial(as_scipy(A).dot, x.numpy())
    return workload


def planning(matrix: Tensor, device: torch.device) -> Workload:
    """A plan and its first product, against that product and ten more."""
    A = _single(matrix)
    x, placed = normal((A.shape[1],), device), A.to(device)
    planned = mm.SparseMatrix(placed)
    product = _product(A, x, mm.spmv)
    ours: dict[str, Run] = {"mmvram": lambda: mm.SparseMatrix(placed) @ x}
    peers: dict[str, Run] = {"eleven planned products": lambda: [planned @ x for _ in range(11)][-1]}
    return Workload(device, product.expected, product.bytes_moved + A.col_indices().nbytes, ours, peers)


def spmm(matrix: Tensor, columns: int, device: torch.device, dtype: torch.dtype = torch.float32) -> Workload:
    A = _single(matrix).to(dtype)
    X = normal((A.shape[1], columns), device).to(dtype)
    workload = _product(A, X, mm.spmm)
    crow, col, values = (array.to(device) for array in (A.crow_indices(), A.col_indices(), A.values()))
    bags = partial(
        functional.embedding_bag,
        col,
        X,
        crow,
        mode="sum",
        per_sample_weights=values,
        include_last_offset=True,
    )
    _add_peer(workload, "embedding_bag", bags, dtype)
    return workload


def _flex_attention(allowed: Tensor, side: int) -> Callable[..., Tensor]:
    from torch.nn.attention import flex_attention as flex

    blocks = allowed[::BLOCK, ::BLOCK].contiguous()
    tokens = len(allowed)
    block_mask = flex.create_block_mask(
        lambda batch, head, query, key: blocks[query // BLOCK, key // BLOCK],
        None,
        None,
        tokens,
        tokens,
        device=allowed.device,
        BLOCK_SIZE=side,
    )
    # A GPU's default tiles are larger than the blocks.
    tiles: Any = dict.fromkeys(("BLOCK_M", "BLOCK_N"), side) if allowed.is_cuda and side == BLOCK else None
    return partial(
        torch.compile(flex.flex_attention, dynamic=False), block_mask=block_mask, kernel_options=tiles
    )


def attention(
    tokens: int, backward: bool, device: torch.device, dtype: torch.dtype = torch.float32
) -> Workload:
    """With `backward`, a call takes both passes and all three gradients, and gives that of k."""
    pattern = mm.patterns.bigbird(tokens, BLOCK, random_blocks=RANDOM_BLOCKS)
    *inputs, grad = (normal((1, HEADS, tokens, HEAD_WIDTH), device, seed).to(dtype) for seed in range(4))
    allowed = pattern.to_dense().to(device)

    def call(attend: Callable[..., Tensor], heads: slice = slice(None)) -> Tensor:
        operands = [tensor[:, heads].detach().requires_grad_(backward) for tensor in inputs]
        out = attend(*operands)
        return torch.autograd.grad(out, operands, grad[:, heads].to(out.dtype))[1] if backward else out

    oracle = partial(reference.attention, allowed=allowed)
    value = np.concatenate([reference.widen(call(oracle, slice(head, head + 1))) for head in range(HEADS)], 1)
    expected = reference.Expected(
        value, np.full(value.shape, np.abs(value).max()), _ATTENTION_TOLERANCES[dtype]
    )
    ours: dict[str, Run] = {"mmvram": partial(call, partial(mm.sparse_attention, pattern=pattern))}
    # SDPA would turn a boolean mask into this one at every call.
    mask = allowed if allowed.is_cpu else grad.new_zeros(allowed.shape).masked_fill_(~allowed, -torch.inf)
    peers: dict[str, Run] = {
        "masked SDPA": partial(call, partial(functional.scaled_dot_product_attention, attn_mask=mask))
    }
    if device.type == "cuda" or not backward:  # it has no backward pass on a CPU
        # Its backward pass in 16 bits refuses blocks smaller than its own tiles, whatever options are given.
        side = _FLEX_TILE if backward and dtype != torch.float32 else BLOCK
        peers["compiled FlexAttention"] = partial(call, _flex_attention(allowed, side))
    return Workload(device, expected, (8 if backward else 4) * grad.nbytes, ours, peers)
