import sys

import pytest
import torch
from torch import func
from torch.nn.functional import scaled_dot_product_attention
from torch.testing import assert_close

import mmvram_torch as mm
from attending import TOLERANCES, N, both_paths, check, operands, pattern_for, with_gradients
from mmvram_torch import patterns, reference
from mmvram_torch.ops.attention import runs
from support import bits, python, values


@both_paths
def test_grouped_heads_and_padding(path, either_backend):
    padding = (torch.arange(N) >= torch.tensor([[3], [20]]))[:, None, None]
    heads = either_backend.size((2, 1), (6, 2))
    check(either_backend, pattern_for(path), operands((N, N), heads, (5, 10), batch=2), padding)


# Double precision compiles every CPU kernel again.
every_dtype = pytest.mark.parametrize(
    "dtype",
    [pytest.param(d, marks=[pytest.mark.exhaustive] * (d == torch.float64)) for d in TOLERANCES],
    ids=str,
)


@every_dtype
def test_dtypes(dtype, either_backend):
    check(either_backend, patterns.full(20), operands((20, 20), dtype=dtype), is_causal=True)


@every_dtype
def test_dtypes_unfused(dtype, cpu):
    check(cpu, pattern_for("unfused"), operands((N, N), dtype=dtype))


@pytest.mark.parametrize(
    "pattern",
    [
        patterns.bigbird(600, 64, random_blocks=1),
        patterns.bigbird(500, 32, random_blocks=1),
        patterns.bigbird(300, 16, random_blocks=1),
        patterns.bigbird(300, 2, random_blocks=2),
        patterns.longformer(333, 40, [0, 100]),
        patterns.causal(70, 200),
        patterns.causal(200, 70),
        patterns.sliding_window(1, 9, keys=50),
    ],
    ids=repr,
)
@pytest.mark.parametrize("is_causal", [False, True])
def test_patterns(pattern, is_causal, cpu):
    check(cpu, pattern, operands(pattern.shape, (2, 2), (64, 40)), is_causal=is_causal, scale=0.1)


def test_a_block_in_several_tiles(mmu):
    pattern = patterns.sliding_window(64, 100, keys=128)
    assert runs.block_side(pattern.runs.numpy(), 128) == 64
    check(mmu, pattern, operands(pattern.shape, widths=(64, 16)))


def test_rows_too_wide_to_fuse(cpu):
    check(cpu, patterns.full(20), operands((20, 20), widths=(300, 3)))


@both_paths
@pytest.mark.parametrize("learns", [False, True])
def test_an_added_mask(path, learns, either_backend):
    bias = (
        values((N, N))
        .masked_fill(torch.rand(N, N) < 0.3, -torch.inf)
        .index_fill(0, torch.tensor([4]), -torch.inf)
    )
    check(either_backend, pattern_for(path), operands((N, N)), bias.requires_grad_(learns))


@both_paths
@pytest.mark.parametrize("shape", [(N,), (N, 1), (3, 1, N), (2, 1, N, N), (2, 3, N, N), ()])
def test_masks_broadcast(path, shape, cpu):
    for mask in (torch.rand(shape) < 0.8, values(shape), values(shape).requires_grad_()):
        check(cpu, pattern_for(path), operands((N, N), (3, 3), batch=2), mask)


@pytest.mark.parametrize(
    ("shapes", "enable_gqa"),
    [
        (((), (), ()), False),
        (((3,), (1,), ()), False),
        (((2, 1, 4), (3, 4), (1, 1, 4)), False),
        (((2, 1), (2, 3), (2, 3)), False),
        (((2, 6), (2, 2), (2, 3)), True),
        (((0, 2), (0, 2), (0, 2)), False),
    ],
)
def test_the_layouts_of_sdpa(shapes, enable_gqa):
    pattern, (q, k, v) = pattern_for("fused"), (values((*shape, N, 4)) for shape in shapes)
    expected = scaled_dot_product_attention(q, k, v, pattern.to_dense(), enable_gqa=enable_gqa)
    for given in (pattern, pattern.to_dense(), pattern.to_csr()):
        assert_close(mm.sparse_attention(q, k, v, given, enable_gqa=enable_gqa), expected)


def test_a_row_masked_by_the_lowest_float_is_an_average_as_in_sdpa():
    q, k, v = operands((20, 20))
    lowest = torch.full((20, 20), torch.finfo().min)
    assert_close(
        mm.sparse_attention(q, k, v, patterns.full(20), attn_mask=lowest), v.mean(2, True).expand_as(q)
    )


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (5, 5)])
def test_nothing_to_attend_to(shape, either_backend):
    check(either_backend, patterns.from_mask(torch.zeros(shape, dtype=torch.bool)), operands(shape))


@both_paths
def test_what_is_excluded_may_hold_anything(path, either_backend):
    n, place = either_backend.size(24, N), either_backend.place
    pattern, inputs, present = pattern_for(path, n), operands((n, n)), torch.arange(n) != 7
    grad, results = values((1, 1, n, 8)), []
    for junk in (0, torch.nan):
        q, k, v = (place(tensor.detach().clone()) for tensor in inputs)
        k[..., 7, :], v[..., 7, :], q[..., -1, :], grad[..., -1, :] = junk, junk and torch.inf, junk, junk
        leaves = [tensor.requires_grad_() for tensor in (q, k, v)]
        results.append(
            with_gradients(mm.sparse_attention(*leaves, pattern, attn_mask=place(present)), leaves, grad)
        )
    assert_close(*results)


@both_paths
def test_a_nan_reaches_just_the_rows_that_attend_to_it(path, either_backend):
    pattern, (q, k, v) = pattern_for(path, 24), (tensor.detach() for tensor in operands((24, 24)))
    k[..., 20, 0], v[..., 19, 1] = torch.nan, torch.inf
    out, allowed = either_backend("sparse_attention", q, k, v, pattern)[0, 0].cpu(), pattern.to_dense()
    assert torch.equal(out.isnan().all(1), allowed[:, 20])
    assert torch.equal(out.isinf().nonzero()[:, 0], (allowed[:, 19] & ~allowed[:, 20]).nonzero()[:, 0])


@both_paths
def test_dropout_keeps_the_same_weights_in_every_pass(path, either_backend):
    pattern, p, device = pattern_for(path), 0.3, either_backend.device
    q, k, v = inputs = operands((N, N), (2, 1))

    def attend(v):
        torch.manual_seed(1)
        return mm.sparse_attention(
            q.to(device), k.to(device), v.to(device), pattern, dropout_p=p, enable_gqa=True
        )

    identity = torch.eye(N)[None, None]
    kept, grad = attend(identity).cpu() != 0, values(q.shape)
    assert abs(kept.sum() / (2 * pattern.nnz) - (1 - p)) < 0.07
    expected = reference.attention(q, k, identity, pattern.to_dense()) * kept / (1 - p) @ v.double()
    results = (with_gradients(out, inputs, grad) for out in (attend(v), expected))
    assert_close(*results, atol=1e-5, rtol=1e-5, check_dtype=False)


def test_dropout_is_independent_and_draws_only_when_asked():
    zeros, identity, pattern = torch.zeros(2, 256, 1), torch.eye(256), patterns.full(256)
    state = torch.get_rng_state()
    mm.sparse_attention(zeros, zeros, identity, pattern)
    assert torch.equal(state, torch.get_rng_state())
    first, second = (
        mm.sparse_attention(zeros, zeros, identity, pattern, dropout_p=0.5).sign() * 2 - 1 for _ in range(2)
    )
    for other in (
        1,
        second,
        first.roll(1, 0),
        first.roll(1, 1),
        first.roll(1, 2),
        first.roll(64, 2),
        first.mT,
    ):
        assert (first * other).mean().abs() < 0.015
    assert not mm.sparse_attention(zeros, zeros, identity, pattern, dropout_p=1).any()


@both_paths
def test_transforms_and_the_compiler(path):
    pattern, inputs, mask = pattern_for(path), operands((N, N), (2, 2), batch=3), torch.rand(N) < 0.9

    def loss(q, k, v):
        return mm.sparse_attention(q, k, v, pattern, attn_mask=mask, is_causal=True).sin().sum()

    expected = torch.autograd.grad(loss(*inputs), inputs)
    assert_close(func.vmap(func.grad(loss, (0, 1, 2)))(*inputs), expected)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(*inputs), inputs), expected)
    with torch.autocast("cpu"):
        assert mm.sparse_attention(inputs[0].bfloat16(), *inputs[1:], pattern).dtype == torch.bfloat16
    assert mm.sparse_attention(*(tensor.to("meta") for tensor in inputs), pattern).shape == inputs[0].shape


def test_higher_derivatives_raise():
    pattern, inputs = patterns.full(20), operands((20, 20))
    for gradient in torch.autograd.grad(
        mm.sparse_attention(*inputs, pattern).sum(), inputs, create_graph=True
    ):
        with pytest.raises(NotImplementedError, match="no second derivative"):
            gradient.sum().backward(retain_graph=True)
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        func.jvp(lambda q: mm.sparse_attention(q, *inputs[1:], pattern), (inputs[0],), (inputs[0],))


def test_the_bits_do_not_depend_on_threads():
    pattern, inputs = patterns.bigbird(512, 32, random_blocks=1), operands((512, 512), (4, 2), (32, 32))
    threads, grad, results = torch.get_num_threads(), values(inputs[0].shape), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            out = mm.sparse_attention(*inputs, pattern, enable_gqa=True)
            results.append([bits(tensor.detach()) for tensor in with_gradients(out, inputs, grad)])
    finally:
        torch.set_num_threads(threads)
    assert results[0] == results[1]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_65536_tokens_store_no_scores():
    code = """
import pathlib, torch, mmvram_torch as mm
def attend(n):
    q, k, v = (torch.randn(n, 16, requires_grad=True) for _ in range(3))
    pattern = mm.patterns.bigbird(n, 64, random_blocks=2)
    out = mm.sparse_attention(q, k, v, pattern, attn_mask=torch.arange(n) > 0)
    out.sum().backward()
    allowed = pattern.last_rows(1).to_dense() & (torch.arange(n) > 0)
    expected = torch.nn.functional.scaled_dot_product_attention(q[-1:], k, v, allowed)
    torch.testing.assert_close(out[-1:], expected)
    # `getrusage` would start from the peak of the process that runs the tests.
    peak_kilobytes = pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return int(peak_kilobytes) * 1024, 4 * pattern.nnz
(before, _), (after, scores) = attend(512), attend(65536)
assert 0 < after - before < scores, after - before
"""
    python("-c", code)


Q = torch.ones(2, 4, 3)


@pytest.mark.parametrize(
    ("replaced", "error", "message"),
    [
        ({"q": Q.long()}, TypeError, "q must be a float"),
        ({"k": Q.double()}, TypeError, "k must have q's dtype"),
        ({"v": None}, TypeError, "v must be a tensor"),
        ({"k": Q[..., :2]}, ValueError, "k must have q's 3 features"),
        ({"v": Q[:, :2]}, ValueError, "v must have k's length, 4"),
        ({"q": Q[0, 0]}, ValueError, "q must be"),
        ({"q": Q.repeat(2, 1, 1)}, ValueError, "pass enable_gqa=True"),
        ({"q": Q[:1].repeat(3, 1, 1), "enable_gqa": True}, ValueError, "q's 3 heads must be a multiple"),
        ({"pattern": patterns.full(5)}, ValueError, r"pattern must have shape \(4, 4\)"),
        ({"pattern": None}, TypeError, "pattern must be a pattern"),
        ({"attn_mask": torch.ones(3, 4)}, ValueError, r"attn_mask must broadcast to \(2, 4, 4\)"),
        ({"attn_mask": torch.ones(4).long()}, TypeError, "attn_mask must be bool or a float"),
        ({"dropout_p": 1.5}, ValueError, r"dropout_p must be in \[0, 1\], got 1.5"),
        ({"scale": "1"}, TypeError, "scale must be a number"),
    ],
)
def test_bad_input(replaced, error, message):
    with pytest.raises(error, match=message):
        mm.sparse_attention(**{"q": Q, "k": Q, "v": Q, "pattern": patterns.full(4)} | replaced)


@pytest.mark.parametrize("queries", [1, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_few_queries(queries, dtype, either_backend):
    keys, heads = either_backend.size((150, (2, 1)), (300, (6, 2)))
    pattern = patterns.longformer(queries, 70, [0, 1, 9], keys=keys)
    inputs, bias = operands(pattern.shape, heads, (13, 20), dtype, batch=2), values((2, 1, 1, keys))
    masks = None, bias > -1, bias.masked_fill(bias < -1, -torch.inf)
    options = [{"mask": mask} for mask in masks] + [{"is_causal": True}]
    # The interpreter is slow, so there each of the four cases takes one option.
    turn = 2 * (queries > 1) + (dtype == torch.float32)
    for option in either_backend.size(options[turn : turn + 1], options):
        check(either_backend, pattern, inputs, option.get("mask"), is_causal="is_causal" in option)


def test_a_few_queries_read_nothing_that_is_excluded(either_backend):
    (q, k, v), present = (tensor.detach() for tensor in operands((2, 30))), torch.arange(30) != 27
    pattern = patterns.from_mask(torch.stack([torch.arange(30) > 9, torch.arange(30) < 0]))
    expected = reference.attention(q, k, v, pattern.to_dense() & present)
    k[..., [3, 27], :], v[..., [3, 27], :] = torch.nan, torch.inf
    out = either_backend("sparse_attention", q, k, v, pattern, attn_mask=present)
    assert_close(out.cpu(), expected.float())


@pytest.mark.parametrize("shape", [(N,), (2, 2, 1, N), (N, 1)])
def test_the_fused_gradient_of_a_bias(shape, either_backend):
    check(
        either_backend,
        pattern_for("fused"),
        operands((N, N), (2, 1), batch=2),
        values(shape).requires_grad_(),
    )


def test_the_gradient_of_a_bias_for_each_key_stores_no_scores():
    n = 20_000
    pattern, inputs = patterns.sliding_window(n, 128), operands((n, n))
    out = mm.sparse_attention(*inputs, pattern, attn_mask=values(n).requires_grad_())
    with torch.profiler.profile(profile_memory=True) as profiler:
        out.sum().backward()
    assert 0 < max(event.self_cpu_memory_usage for event in profiler.events()) < pattern.nnz // 4
