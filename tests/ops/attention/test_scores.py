"""`softcap`, `sinks` and `return_lse`, on each of attention's paths."""

import pytest
import torch
from torch import func
from torch.testing import assert_close

import mmvram_torch as mm
from attending import TOLERANCES, N, both_paths, operands, pattern_for
from mmvram_torch import patterns, reference
from support import values

T = torch.tensor


def results_and_gradients(results, leaves):
    """The lse's gradient is 1 even where it is -inf, and must reach nothing from there."""
    out, lse = (result.cpu() for result in results)
    grad = torch.arange(out.numel()).sin().view(out.shape).to(out)
    return out, lse, *torch.autograd.grad((out, lse), leaves, (grad, torch.ones_like(lse)))


def check(backend, pattern, inputs, bias=None, sinks=None, softcap=None):
    q, k, v, mask, there = (
        None if each is None else each.to(backend.device) for each in (*inputs, bias, sinks)
    )
    options = {"softcap": softcap, "return_lse": True}
    ours = mm.sparse_attention(q, k, v, pattern, attn_mask=mask, sinks=there, enable_gqa=True, **options)
    expected = reference.attention(
        *inputs, pattern.to_dense(), 0 if bias is None else bias, sinks=sinks, **options
    )
    assert ours[1].dtype == torch.promote_types(q.dtype, torch.float32)
    leaves, tolerance = [each for each in (*inputs, bias, sinks) if each is not None], 2 * TOLERANCES[q.dtype]
    found = (results_and_gradients(results, leaves) for results in (ours, expected))
    assert_close(*found, atol=tolerance, rtol=tolerance, check_dtype=False)


def pattern_of(path):
    if path == "rows":
        return patterns.from_mask(torch.arange(140) % 50 < T([[40], [0]]))
    return pattern_for(path, 24)


each_path = pytest.mark.parametrize("path", ["fused", "unfused", "rows"])


@each_path
def test_all_together(path, either_backend):
    pattern, sinks = pattern_of(path), T([1.5, -torch.inf], requires_grad=True)
    inputs = operands(pattern.shape, (2, 1), batch=either_backend.size(1, 2))
    check(either_backend, pattern, inputs, values(pattern.shape[1]).requires_grad_(), sinks, 1.3)


@each_path
@pytest.mark.parametrize("option", ["lse", "sinks", "softcap"])
def test_each_alone(path, option, cpu):
    pattern, options = pattern_of(path), {"sinks": values(4).requires_grad_(), "softcap": 2}
    check(
        cpu,
        pattern,
        operands(pattern.shape, (4, 2), batch=2),
        **{k: v for k, v in options.items() if k == option},
    )


@pytest.mark.parametrize(
    "dtype", [torch.bfloat16, pytest.param(torch.float64, marks=pytest.mark.exhaustive)], ids=str
)
def test_other_dtypes(dtype, either_backend):
    pattern, sinks = pattern_of("fused"), values(2, dtype).requires_grad_()
    check(either_backend, pattern, operands(pattern.shape, (2, 1), dtype=dtype), None, sinks, 3.0)


@pytest.mark.parametrize("queries", [4, 64])
@pytest.mark.parametrize("softcap", [0.01, 50, 1e6])
def test_a_cap_keeps_a_scores_relative_accuracy(queries, softcap, either_backend):
    """With one key, the lse is the score."""
    q = (torch.logspace(-4, 3, 64) * T([1, -1]).repeat(32)).view(-1, 1, queries, 1)[
        :: either_backend.size(3, 1)
    ]
    k, pattern = torch.ones(len(q), 1, 16, 1), patterns.full(queries, 16)
    first = torch.arange(16) == 0
    q_there, k, first = map(either_backend.place, (q, k, first))
    _, lse = mm.sparse_attention(q_there, k, k, pattern, attn_mask=first, softcap=softcap, return_lse=True)
    assert_close(lse.cpu().double(), softcap * (q[..., 0].double() / softcap).tanh(), atol=0, rtol=1e-6)


@both_paths
def test_a_cap_lets_nothing_through_that_is_excluded(path, either_backend):
    pattern, present, place = pattern_for(path, 24), torch.arange(24) != 7, either_backend.place
    inputs = operands(pattern.shape)
    expected = reference.attention(*inputs, pattern.to_dense() & present, softcap=2, return_lse=True)
    q, k, v = (place(tensor.detach().clone()) for tensor in inputs)
    k[..., 7, :], v[..., 7, :] = torch.nan, torch.inf
    leaves = [tensor.requires_grad_() for tensor in (q, k, v)]
    ours = mm.sparse_attention(*leaves, pattern, attn_mask=place(present), softcap=2, return_lse=True)
    found = (
        [each.cpu() for each in results_and_gradients(ours, leaves)],
        results_and_gradients(expected, inputs),
    )
    assert_close(*found, atol=1e-5, rtol=1e-5, check_dtype=False)


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (5, 5), (1, 5)])
def test_sinks_with_nothing_else(shape, either_backend):
    pattern = patterns.from_mask(torch.zeros(shape, dtype=torch.bool))
    check(either_backend, pattern, operands(shape, (2, 2)), None, values(2).requires_grad_())


def test_the_lse_needs_no_values(cpu):
    check(cpu, patterns.full(20), operands((20, 20), widths=(8, 0)))


def test_halves_of_the_keys_merge_by_their_lse():
    inputs = q, k, v = operands((N, 2 * N), (2, 2))
    halves = [
        mm.sparse_attention(q, *half, patterns.full(N), return_lse=True)
        for half in zip(k.chunk(2, 2), v.chunk(2, 2), strict=True)
    ]
    outs, lses = map(torch.stack, zip(*halves, strict=True))
    merged, whole = (
        (lses.softmax(0)[..., None] * outs).sum(0),
        mm.sparse_attention(*inputs, patterns.full(N, 2 * N)),
    )
    assert_close(*([out, *torch.autograd.grad(out.sin().sum(), inputs)] for out in (merged, whole)))


def test_one_gradient_alone():
    pattern, (q, k, v), sinks = patterns.causal(N), operands((N, N), (2, 2)), values(2).requires_grad_()
    for inputs, leaf, which in (((q, k, v), q, 1), ((q.detach(), k.detach(), v.detach()), sinks, 0)):
        ours = mm.sparse_attention(*inputs, pattern, sinks=sinks, return_lse=True)
        expected = reference.attention(*inputs, pattern.to_dense(), sinks=sinks, return_lse=True)
        assert_close(
            *(torch.autograd.grad(each[which].sum(), leaf) for each in (ours, expected)), atol=1e-4, rtol=1e-5
        )


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)])
@both_paths
def test_transforms_and_the_compiler(path, backend):
    pattern, inputs = pattern_for(path), [*operands((N, N), (2, 2), batch=3), values((3, 2)).requires_grad_()]

    def loss(q, k, v, sinks):
        out, lse = mm.sparse_attention(q, k, v, pattern, softcap=2.0, sinks=sinks, return_lse=True)
        return out.sin().sum() + lse.cos().sum()

    def of_each(q, k, v, sinks):
        return sum(map(loss, q, k, v, sinks))

    expected, close = torch.autograd.grad(of_each(*inputs), inputs), {"atol": 1e-4, "rtol": 1e-5}
    assert_close(func.vmap(func.grad(loss, (0, 1, 2, 3)))(*inputs), expected, **close)
    compiled = torch.compile(of_each, fullgraph=True, backend=backend)
    assert_close(torch.autograd.grad(compiled(*inputs), inputs), expected, **close)


def test_documents_lists_and_jagged_inputs():
    (q, k, v), offsets = operands((N, N), (2, 2)), T([0, 10, N])
    options, pattern = (
        {"softcap": 2, "sinks": values(2), "return_lse": True},
        patterns.block_diagonal(offsets),
    )
    expected = [each.float() for each in reference.attention(q, k, v, pattern.to_dense(), **options)]
    assert_close(list(mm.sparse_attention(q, k, v, q_offsets=offsets, **options)), expected)
    assert_close(list(mm.sparse_attention(q, k, v, [pattern], **options)), expected)
    jagged = (
        torch.nested.nested_tensor_from_jagged(t[0].transpose(0, 1), offsets).transpose(1, 2)
        for t in (q, k, v)
    )
    assert_close([each.values()[None] for each in mm.sparse_attention(*jagged, **options)], expected)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"softcap": 0.0}, ValueError, "softcap must be positive and finite, got 0.0"),
        ({"softcap": torch.nan}, ValueError, "softcap must be positive and finite, got nan"),
        ({"softcap": "1"}, TypeError, "softcap must be a number"),
        ({"sinks": torch.ones(3)}, ValueError, "sinks must have 2 entries, like the heads, got 3"),
        ({"sinks": torch.ones(1, 2)}, ValueError, "sinks must be 1-D"),
        ({"sinks": T([1, 2])}, TypeError, "sinks must be a float"),
        ({"sinks": 4}, TypeError, "sinks must be a tensor"),
        ({"return_lse": 1}, TypeError, "return_lse must be a bool"),
    ],
)
def test_bad_input(given, error, message):
    q = torch.ones(1, 2, 4, 3)
    with pytest.raises(error, match=message):
        mm.sparse_attention(q, q, q, patterns.full(4), **given)
