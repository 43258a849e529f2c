"""What the Triton kernels' two units really do, and that the interpreter would notice if they did wrong."""

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from support import bits, check_every_op, flags, matrix, segments, values

triton = pytest.importorskip("triton")
import triton.language as tl

# ruff: noqa: E402
from mmvram_kernels.gpu.debug import interpreter
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.segments import (
    offsets,
    ranges,
)
from mmvram_kernels.gpu.segments.segments import OFFSETS, Description, describe
from mmvram_kernels.gpu.tile import vcu, words


@pytest.mark.parametrize("s", [16, 32, 64, 128])
@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.int64, torch.float16, torch.float32, torch.float64], ids=str
)
@pytest.mark.parametrize("shape", [(2200,), (150, 8)], ids=str)
def test_every_tile_size(mmu, s, dtype, shape):
    check_every_op(mmu, values(shape, dtype), mean_length=6, s=s)


@pytest.mark.parametrize("s", [16, 128])
def test_rows_with_more_segments_than_products(mmu, s):
    x = values(2200)
    mmu.check("segmented_scan", x, flags=flags(2200, 1.5), s=s)
    mmu.check("spmv", matrix([1] * 300, 9), x[:9], s=s)


@pytest.mark.parametrize("widths", [(72, 8), (8, 72)], ids=str)
def test_wide_heads_are_multiplied_in_parts(mmu, widths):
    q, k, v = inputs = [values((1, 20, width)).requires_grad_() for width in (widths[0], *widths)]
    pattern, grad = mm.patterns.causal(20), values(v.shape)
    out = mm.sparse_attention(*(tensor.to(mmu.device) for tensor in inputs), pattern).cpu()
    got, expected = (
        [result.float(), *torch.autograd.grad(result, inputs, grad.to(result))]
        for result in (out, reference.attention(q, k, v, pattern.to_dense()))
    )
    torch.testing.assert_close(got, expected, atol=1e-5, rtol=1e-5)


def calls(dtype, length):
    n = max(2 * length, 2048)
    x = (torch.rand(n) * 100 + 1).to(dtype)
    heads = flags(n, length)
    lengths = torch.tensor([length] * (n // length))
    A = matrix(lengths, n, dtype)
    A.values().copy_(x[: A.values().numel()])
    return {
        "scan": ((x,), {}),
        "segmented_scan": ((x,), {"flags": heads}),
        "segmented_sum": ((x,), {"lengths": lengths}),
        "spmv": ((A, x), {}),
        "diff": ((x,), {}),
    }


@pytest.mark.parametrize("length", [10, 100, 10_000])
@pytest.mark.parametrize("dtype", [torch.int8, torch.int32, torch.float16, torch.float32], ids=str)
@pytest.mark.parametrize("op", ["scan", "segmented_scan", "segmented_sum", "spmv", "diff"])
def test_mmu_results_come_from_tile_products(interpreted, monkeypatch, op, dtype, length):
    """Makes every product of data return nothing but its accumulator, which must ruin nearly every result."""
    args, kwargs = calls(dtype, length)[op]
    if "lengths" in kwargs:  # scanning the lengths would be ruined too, and hide the rest
        kwargs = {"offsets": torch.cat([torch.zeros(1, dtype=torch.int64), kwargs["lengths"].cumsum(0)])}
    if op != "diff":
        kwargs["out_dtype"] = torch.float32 if dtype.is_floating_point else None
    honest = interpreted.check(op, *args, **kwargs)
    product = interpreter.tile_product

    def spare_only_flags(left, right, total, *options):
        is_flags = left.dtype.scalar == tl.float16 and set(left.data.ravel()) <= {0, 1}
        return product(left, right, total, *options) if is_flags else total

    monkeypatch.setattr(interpreter, "tile_product", spare_only_flags)
    changed = (interpreted(op, *args, **kwargs) != honest).float().mean()
    assert changed > 0.95 if interpreted.unit == "mmu" else changed == 0


@pytest.mark.parametrize("length", [10, 100, 10_000])
@pytest.mark.parametrize("dtype", [torch.int32, torch.float32], ids=str)
@pytest.mark.parametrize("inner", [(), (8,)])
def test_mmu_compress_takes_its_positions_from_tile_products(interpreted, monkeypatch, dtype, length, inner):
    n = max(length, 200) + 1
    x, mask = values((n, *inner), dtype), torch.arange(n) % length == length - 1
    honest = interpreted.check("compress", x, mask, size=n)
    product = interpreter.tile_product

    def doubled(left, right, total, *options):
        return product(left, right, product(left, right, total, *options), *options)

    monkeypatch.setattr(interpreter, "tile_product", doubled)
    assert torch.equal(interpreted("compress", x, mask, size=n), honest) == (interpreted.unit == "vector")


@pytest.mark.parametrize("shape", [(6200,), (530, 8)], ids=str)
def test_the_order_of_programs_changes_no_bit(interpreted, monkeypatch, shape):
    x, n = values(shape), shape[0]
    described, heads, A = segments("offsets", n, n // 3), flags(n, n // 3), matrix([5, 0, 5000, 9], 30)

    def results():
        return [
            bits(interpreted("scan", x)),
            bits(interpreted("segmented_scan", x, flags=heads, reverse=True)),
            bits(interpreted("segmented_sum", x, flags=heads)),
            bits(interpreted("segmented_sum", x, **described)),
            bits(interpreted("compress", x, heads)),
            bits(interpreted("spmv", A, x.flatten()[:30])),
        ]

    shuffled = results()
    for order in (range, lambda count: reversed(range(count))):
        monkeypatch.setattr(interpreter, "program_order", order)
        assert results() == shuffled


@triton.jit
def _copy(first_program, source, target, CONFIG: tl.constexpr):
    tl.store(target + tl.arange(0, 16), tl.load(source + tl.arange(0, 16)))


@triton.jit
def _square(first_program, data, CONFIG: tl.constexpr):
    square = data + tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    tl.store(square, tl.dot(tl.load(square), tl.load(square)))


@triton.jit
def _heads_both_ways(first_program, described, start, found, CONFIG: tl.constexpr):
    rows, segment_range = vcu.row_numbers(64), ranges.of_chunk(described, 3, 0, CONFIG)
    tl.store(found + rows, words.unpacked(offsets.line_heads(described, segment_range, start, 64, False)))
    tl.store(found + 64 + rows, offsets.find(described, segment_range, start, rows)[0])


def interpret(kernel, *arguments):
    launch = launching.launcher(launching.Gpu(torch.device("cpu"), interpreter), kernel)
    launch(Config(16, 1, tiles=1, s=0), 1, *arguments)


@pytest.mark.parametrize("start", [2**20, 2**31 + 2**20, 2**32 - 5, 2**32])
def test_heads_after_a_segment_of_any_length(start):
    """One tile, far into a tensor that would take days to interpret."""
    given = torch.tensor([0, start + 3, start + 99])
    described = Description(*describe(OFFSETS.value, given, torch.tensor([1, 2])))
    found = torch.zeros(128, dtype=torch.bool)
    interpret(_heads_both_ways, described, start, found)
    assert found.nonzero().flatten().tolist() == [3, 64 + 3]


@pytest.mark.parametrize(("source", "target"), [(15, 16), (16, 15)])
def test_the_interpreter_catches_an_access_past_a_view(source, target):
    with pytest.raises(interpreter.OutOfBoundsError):
        interpret(_copy, torch.ones(32)[:source], torch.ones(32)[:target])


def test_the_interpreter_truncates_to_tf32():
    data = torch.eye(16) * 2049
    interpret(_square, data)
    assert data[0, 0] == 2048**2


def test_the_interpreter_leaves_triton_as_it_was():
    load = tl.load
    interpret(_copy, torch.ones(16), torch.ones(16))
    assert tl.load is load
    with pytest.raises(RuntimeError, match="outside of the scope of a kernel"):
        _copy()
