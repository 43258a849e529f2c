"""Inputs for `sparse_attention`, and a check of it and its gradients against the oracle."""

import pytest
import torch
from torch.testing import assert_close

import mmvram_torch as mm
from mmvram_torch import patterns, reference
from mmvram_torch.ops.attention import runs
from support import values

TOLERANCES = {torch.float64: 1e-12, torch.float32: 1e-5, torch.float16: 4e-3, torch.bfloat16: 3e-2}
N = 41


def pattern_for(path, n=N):
    """Each has a row with nothing to attend to."""
    if path == "fused":
        pattern = patterns.block_diagonal([0, 18, n - 1], n) | (
            patterns.causal(n) & patterns.block_diagonal([0, n - 1], n)
        )
    else:
        pattern = patterns.from_mask((torch.rand(n, n) < 0.12).index_fill(0, torch.tensor([n - 1]), False))
    assert (runs.block_side(pattern.runs.numpy(), n) is not None) == (path == "fused")
    return pattern


both_paths = pytest.mark.parametrize("path", ["fused", "unfused"])


def operands(shape, heads=(1, 1), widths=(8, 8), dtype=torch.float32, batch=1):
    sizes = zip(
        (heads[0], heads[1], heads[1]), (shape[0], shape[1], shape[1]), (widths[0], *widths), strict=True
    )
    # Heads lie inside tokens, as in models.
    return [
        values((batch, length, count, width), dtype).transpose(1, 2).requires_grad_()
        for count, length, width in sizes
    ]


def with_gradients(out, inputs, grad):
    return [out.cpu(), *torch.autograd.grad(out, inputs, grad.to(out))]


def check(backend, pattern, inputs, mask=None, is_causal=False, scale=None):
    allowed, bias = pattern.to_dense().tril() if is_causal else pattern.to_dense(), 0
    if mask is not None and mask.dtype == torch.bool:
        allowed = allowed & mask
    elif mask is not None:
        allowed, bias = allowed & (mask != -torch.inf), mask
    placed = [tensor.to(backend.device) for tensor in inputs]
    options = {
        "attn_mask": None if mask is None else mask.to(backend.device),
        "is_causal": is_causal,
        "scale": scale,
    }
    out = mm.sparse_attention(*placed, pattern, enable_gqa=True, **options)
    expected, grad = reference.attention(*inputs, allowed, bias, scale), torch.randn_like(out)
    leaves, tolerance = [*inputs, *[mask] * (mask is not None and mask.requires_grad)], TOLERANCES[out.dtype]
    assert out.dtype == inputs[0].dtype
    results = (with_gradients(result, leaves, grad) for result in (out, expected))
    assert_close(*results, atol=tolerance, rtol=tolerance, check_dtype=False)
