"""Patterns that are shifted, given for each row, or placed on each document."""

import pytest
import torch
from torch.testing import assert_close

import mmvram_torch as mm
from mmvram_torch import patterns, reference
from support import values

T = torch.tensor
SQUARES = {
    "fused": patterns.longformer(80, 20, 2),
    "unfused": patterns.from_mask(torch.rand(80, 80, generator=torch.Generator().manual_seed(0)) < 0.1),
}
both_paths = pytest.mark.parametrize("pattern", SQUARES.values(), ids=SQUARES)


def operands(batch, queries, keys):
    return [
        values((batch, heads, n, 8)).requires_grad_() for heads, n in ((2, queries), (1, keys), (1, keys))
    ]


def check(backend, inputs, allowed, pattern, bias=None, **options):
    out = backend(
        "sparse_attention",
        *(t.to(backend.device) for t in inputs),
        pattern,
        enable_gqa=True,
        attn_mask=None if bias is None else bias.to(backend.device),
        **options,
    )
    expected = reference.attention(*inputs, allowed, 0 if bias is None else bias).float()
    grad = values(out.shape)
    leaves = inputs + [bias] * (bias is not None)
    assert_close(
        *([y.cpu(), *torch.autograd.grad(y, leaves, grad.to(y))] for y in (out, expected)),
        atol=1e-5,
        rtol=1e-5,
    )


def corner(pattern, queries, keys):
    """The pairs of a sequence whose queries are the last of its keys."""
    dense = (
        torch.ones(max(queries, keys), keys, dtype=torch.bool)
        if pattern is None
        else pattern.to_dense()[:keys, :keys]
    )
    return torch.cat([dense.new_zeros(queries, keys), dense])[len(dense) :]


@both_paths
@pytest.mark.parametrize("queries", [1, 30, 50])
def test_a_shift_for_each_row(pattern, queries, either_backend):
    shifts = [0, 23, -9, 50]
    rows = [torch.nn.functional.pad(corner(pattern, queries, 50 - shift), (shift, 0)) for shift in shifts]
    bias = values((4, 1, 1, 50)).requires_grad_()
    check(
        either_backend, operands(4, queries, 50), torch.stack(rows)[:, None], pattern, bias, shift=T(shifts)
    )


def test_a_pattern_for_each_row(cpu):
    given = list(SQUARES.values())
    allowed = torch.stack([pattern.to_dense() for pattern in given])[:, None]
    check(cpu, operands(2, 80, 80), allowed, given, values((2, 1, 1, 80)).requires_grad_())


def in_documents(pattern, q_offsets, k_offsets, shape, is_causal=False):
    allowed = torch.zeros(shape, dtype=torch.bool)
    for top, bottom, left, right in zip(q_offsets, q_offsets[1:], k_offsets, k_offsets[1:], strict=False):
        pairs = corner(pattern, bottom - top, right - left)
        allowed[top:bottom, left:right] = pairs.tril() if is_causal else pairs
    return allowed


@pytest.mark.parametrize("pattern", [*SQUARES.values(), None], ids=[*SQUARES, "none"])
@pytest.mark.parametrize("is_causal", [False, True])
@pytest.mark.parametrize(
    ("q_offsets", "k_offsets"),
    [([2, 40, 40, 41, 68], None), ([0, 5, 5, 30, 60], [1, 45, 50, 50, 70]), ([0, 1, 3], [0, 33, 70])],
)
def test_documents(pattern, is_causal, q_offsets, k_offsets, either_backend):
    queries = 3 if len(q_offsets) == 3 else 70
    allowed = in_documents(pattern, q_offsets, k_offsets or q_offsets, (queries, 70), is_causal)
    offsets = {"q_offsets": T(q_offsets, dtype=torch.int32), "k_offsets": k_offsets and T(k_offsets)}
    check(either_backend, operands(1, queries, 70), allowed, pattern, is_causal=is_causal, **offsets)


def jagged(tensor, offsets):
    return torch.nested.nested_tensor_from_jagged(tensor[0].transpose(0, 1), offsets).transpose(1, 2)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("form", ["offsets", "jagged"])
def test_documents_may_change_in_compiled_code(form, backend):
    pattern = SQUARES["fused"]

    def by_offsets(q, k, v, offsets):
        return mm.sparse_attention(q, k, v, pattern, enable_gqa=True, q_offsets=offsets)

    def of_jagged(q, k, v):
        return mm.sparse_attention(q, k, v, pattern, enable_gqa=True).values()[None]

    torch.compiler.reset()
    compiled = torch.compile(
        by_offsets if form == "offsets" else of_jagged, fullgraph=True, dynamic=True, backend=backend
    )
    for turn, bounds in enumerate(([0, 30, 31, 75], [0, 60, 70, 75], [0, 9, 40, 50, 66, 120])):
        inputs, offsets = operands(1, bounds[-1], bounds[-1]), T(bounds)
        with torch.compiler.set_stance("fail_on_recompile" if turn else "default"):
            out = (
                compiled(*inputs, offsets)
                if form == "offsets"
                else compiled(*(jagged(t, offsets) for t in inputs))
            )
        expected = reference.attention(
            *inputs, in_documents(pattern, bounds, bounds, (bounds[-1],) * 2)
        ).float()
        assert_close(*([y, *torch.autograd.grad(y.sin().sum(), inputs)] for y in (out, expected)))


def test_vmap_over_shifts():
    (q, k, v), shifts = operands(1, 40, 40), T([[0], [7], [-3]])

    def attend(shift):
        return mm.sparse_attention(q, k, v, SQUARES["fused"], enable_gqa=True, shift=shift)

    assert_close(torch.func.vmap(attend)(shifts), torch.stack([attend(shift) for shift in shifts]))


Q = torch.ones(2, 1, 6, 3)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"shift": T([0, -3])}, ValueError, "a sequence has 9 tokens, but the pattern has rows for 8"),
        ({"shift": T([-3]), "q": Q[:, :, :1]}, ValueError, "a sequence has 9 tokens"),
        ({"shift": T([0, 1, 2])}, ValueError, "shift must have one entry, or one for each row"),
        ({"shift": T([0.0])}, TypeError, "shift must be int32 or int64"),
        ({"shift": T([0]), "pattern": patterns.full(6, 8)}, ValueError, "pattern must be square"),
        ({"shift": T([0]), "q_offsets": T([0, 6])}, ValueError, "not both"),
        ({"k_offsets": T([0, 6])}, ValueError, "k_offsets needs q_offsets"),
        ({"q_offsets": T([0, 4, 2])}, ValueError, "q_offsets must be sorted"),
        (
            {"q_offsets": T([0, 6]), "k_offsets": T([0, 7])},
            ValueError,
            "k_offsets must not pass k's length, 6",
        ),
        ({"q_offsets": T([0, 6]), "k_offsets": T([0, 1, 6])}, ValueError, "k_offsets must have 2 entries"),
        ({"pattern": [patterns.full(6)] * 3}, ValueError, "a list of 3 patterns needs"),
        ({"q": jagged(Q, T([0, 2, 6]))}, TypeError, "all be jagged or all dense"),
    ],
)
def test_bad_input(given, error, message):
    with pytest.raises(error, match=message):
        mm.sparse_attention(**{"q": Q, "k": Q, "v": Q, "pattern": patterns.full(8)} | given)
