"""Shards on real processes against one process: values by the oracle, and gradients by `mm.*`."""

import contextlib
import itertools
import math

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

import mmvram_torch as mm
import mmvram_torch.distributed as md
from mmvram_torch import reference
from ranks import on_ranks, without_reading_on_the_host
from support import DIRECTIONS, DTYPES, INTEGERS, bits, flags, values

N = 12
PATHS = pytest.mark.parametrize("path", ["host", "device"])
F64 = torch.float64


def taking(path):
    return contextlib.nullcontext() if path == "host" else without_reading_on_the_host()


def patterns(shape, cuts, dim=0):
    """No flag, some, flags just at the cuts, and for several sequences flags of their own."""
    at_cuts = torch.isin(torch.arange(shape[dim]), torch.tensor(cuts[1:]))
    return [at_cuts & False, flags(shape[dim], 4).int() * 3, at_cuts, *([flags(shape, 5)] * (len(shape) > 1))]


def shards(world, cuts, inputs, options):
    n, dim = cuts[-1], options.get("dim", 0)

    def shard(value):
        if not isinstance(value, torch.Tensor) or value.dim() == 0:
            return value
        axis = dim if value.dim() > 1 else 0
        return world.part(value, cuts, axis) if value.shape[axis] == n else value

    own = {"flags": shard(options["flags"])} if "flags" in options else {}
    return list(map(shard, inputs)), options | own | {"group": world.group}


def check(world, name, cuts, *inputs, **options):
    parts, own = shards(world, cuts, inputs, options)
    before = bits(parts[-1])
    result = getattr(md, name)(*parts, **own)
    assert result.is_contiguous()
    assert bits(parts[-1]) == before
    source = parts[-1].dtype
    keeps_type = source not in INTEGERS or options.get("op") in ("max", "min")
    assert result.dtype == (options.get("out_dtype") or (source if keeps_type else torch.int64))
    whole = world.join(result, options.get("dim", 0))
    if world.rank == 0:
        described = {key: value for key, value in options.items() if key not in ("out_dtype", "exact")}
        fault = reference.mismatch(whole, getattr(reference, name)(*inputs, **described))
        assert fault is None, f"{name}, cut at {cuts}, {options}: {fault}"
    return whole


def check_gradients(world, name, cuts, *inputs, **options):
    """Each rank differentiates by the whole inputs, so the true gradient is the sum of theirs."""
    leaves = [t.requires_grad_() for t in (*inputs, options.get("initial")) if isinstance(t, torch.Tensor)]
    expected, dim = getattr(mm, name)(*inputs, **options), options.get("dim", 0)
    parts, own = shards(world, cuts, inputs, options)
    result, grad = getattr(md, name)(*parts, **own), torch.randn_like(expected)
    lengths = world.join(torch.tensor([result.shape[dim]])).tolist()
    found = torch.autograd.grad(result, leaves, grad.split(lengths, dim)[world.rank])
    totals = world.totals(found)
    assert_close(
        totals,
        list(torch.autograd.grad(expected, leaves, grad)),
        equal_nan=True,
        msg=lambda m: f"{name}, cut at {cuts}, {options}: {m}",
    )


def cases(world, stride):
    """Cuts, shape, dim, flags and direction, in every combination or in each `stride`-th."""
    everything = [
        (cuts, shape, dim, heads, direction)
        for cuts in world.cuts(N)
        for shape, dim in [((N,), 0), ((N, 3), 0), ((2, N), 1)]
        for heads in patterns(shape, cuts, dim)
        for direction in DIRECTIONS
    ]
    return everything[world.size % stride :: stride]


def check_integers(world, stride):
    for cuts, shape, dim, heads, direction in cases(world, stride):
        x, a, common = values(shape, torch.int64), values(shape, torch.int64), {"flags": heads, "dim": dim}
        check(world, "segmented_scan", cuts, x, **common, **direction)
        check(world, "linear_recurrence", cuts, a, x, reverse=direction["reverse"], **common)
        if heads.dim() == 1:
            check(world, "segmented_sum", cuts, x, **common)
        if not heads.any():
            check(world, "scan", cuts, x, dim=dim, **direction)


def check_all_gradients(world, stride):
    for turn, (cuts, shape, dim, heads, direction) in enumerate(cases(world, stride)):
        x, common = values(shape, F64), {"flags": heads, "dim": dim}
        check_gradients(world, "segmented_scan", cuts, x, **common, **direction)
        ties_and_zeros, op = x.detach().round(), ("max", "prod", "min")[turn % 3]
        check_gradients(world, "segmented_scan", cuts, ties_and_zeros, op=op, **common, **direction)
        check_gradients(
            world, "linear_recurrence", cuts, values(shape, F64), x, reverse=direction["reverse"], **common
        )
        if heads.dim() == 1:
            check_gradients(world, "segmented_sum", cuts, x, **common)


def check_initial_states(world, stride):
    for cuts, shape, dim, heads, direction in cases(world, stride):
        a, b, options = values(shape, F64), values(shape, F64), {"dim": dim, "reverse": direction["reverse"]}
        options |= {"flags": heads} if heads.any() else {}
        count = len(mm.to_lengths(flags=heads)) if heads.dim() == 1 and direction["exclusive"] else 1
        options["initial"] = values((*shape[:dim], count, *shape[dim + 1 :]), F64)
        check(world, "linear_recurrence", cuts, a, b, **options)
        check_gradients(world, "linear_recurrence", cuts, a, b, **options)


@on_ranks(1, 2, 3, 4)
def test_integers_are_exact_however_they_are_cut(world):
    check_integers(world, 7)


@on_ranks(3)
def test_integers_on_the_path_of_a_gpu(world):
    with without_reading_on_the_host():
        check_integers(world, 9)


@on_ranks(2, 3, 4)
def test_gradients(world):
    check_all_gradients(world, 27)


@on_ranks(3)
def test_initial_states(world):
    check_initial_states(world, 13)


@pytest.mark.exhaustive
@PATHS
@on_ranks(2, 3, 4)
def test_every_case(world, path):
    with taking(path):
        for sweep in (check_integers, check_all_gradients, check_initial_states):
            sweep(world, 1)


@PATHS
@on_ranks(3)
def test_every_operator(world, path):
    with taking(path):
        for op, direction in itertools.product(("prod", "max", "min"), DIRECTIONS):
            x, cuts = values((N, 3), F64), world.cuts(N)[direction["exclusive"] * 2]
            x[7, 1] = math.nan
            for heads in patterns(x.shape, cuts)[direction["reverse"] ^ direction["exclusive"] :: 2]:
                check(world, "segmented_scan", cuts, x, flags=heads, op=op, **direction)


@PATHS
@on_ranks(1, 2, 3, 4)
def test_exact_sums_have_the_same_bits_however_they_are_cut(world, path):
    with taking(path):
        for turn, (cuts, shape, dim, heads, direction) in enumerate(cases(world, 23)):
            dtype = (torch.float32, torch.bfloat16, F64, torch.complex64)[turn % 4]
            x = values(shape, dtype) * (12 * torch.randn(shape)).exp2().to(dtype)
            given = {"flags": heads, "dim": dim, "exact": True}
            calls = [("segmented_scan", given | direction), ("scan", {"dim": dim, "exact": True} | direction)]
            for name, options in calls + [("segmented_sum", given)] * (heads.dim() == 1):
                assert bits(check(world, name, cuts, x, **options)) == bits(getattr(mm, name)(x, **options))


@on_ranks(3)
def test_flags_that_broadcast(world):
    x, cuts = values((N, 2, 3), F64), world.cuts(N)[0]
    for shape in ((N, 2), (N, 2, 1), (N, 1, 3)):
        check(world, "segmented_scan", cuts, x, flags=flags(shape, 3))
        check(world, "linear_recurrence", cuts, x / 2, x, flags=flags(shape, 3), reverse=True)


def check_type(world, dtype, out_dtype, ops=("sum",)):
    x, cuts = values(60, dtype), [0, 20, 45, 60]
    # The oracle's integer products wrap, and those that give floats do not.
    gives_floats = dtype in INTEGERS and out_dtype not in (None, *INTEGERS)
    if out_dtype == torch.complex64 and dtype in (torch.int32, torch.int64, F64):
        x = x.to(torch.int16 if gives_floats else torch.float32).to(dtype)  # the oracle rounds no maximum
    factors = (1 + (x.long() % 3 == 0)).to(dtype) if gives_floats and dtype != torch.bool else x
    for heads, reverse in itertools.product(
        (torch.arange(60) % 17 == 9, torch.arange(60) == 3), (False, True)
    ):
        for op in ops:
            check(
                world,
                "segmented_scan",
                cuts,
                factors if op == "prod" else x,
                flags=heads,
                op=op,
                reverse=reverse,
                exclusive=reverse,
                out_dtype=out_dtype,
            )
        check(world, "segmented_sum", cuts, x, flags=heads, out_dtype=out_dtype)
        if out_dtype is None:
            check(world, "linear_recurrence", cuts, values(60, dtype), x, flags=heads, reverse=reverse)


@pytest.mark.parametrize(
    ("dtype", "out_dtype"),
    [(torch.bfloat16, None), (torch.complex128, None), (torch.int64, torch.int8), (F64, torch.float32)],
    ids=str,
)
@on_ranks(3)
def test_types(world, dtype, out_dtype):
    check_type(world, dtype, out_dtype)


@pytest.mark.exhaustive
@PATHS
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@on_ranks(3)
def test_all_types(world, dtype, path):
    with taking(path):
        for out_dtype in (None, torch.complex64):
            check_type(
                world, dtype, out_dtype, ("sum", "prod") if dtype.is_complex else ("sum", "prod", "max")
            )


@on_ranks(2)
def test_half_types_are_rounded_once(world):
    """257 and 3 + 2⁻⁸ are no bf16 numbers: a total that was rounded on either side of the cut would show."""
    x = torch.tensor([256, 1, -256, 3, 2**-8, -4], dtype=torch.bfloat16)
    heads, cuts = torch.zeros(6, dtype=torch.bool), [0, 2, 6]
    assert check(world, "scan", cuts, x)[-1] == 2**-8
    assert check(world, "segmented_sum", cuts, x, flags=heads).item() == 2**-8
    assert check(world, "linear_recurrence", cuts, 1.0, x)[-1] == 2**-8


@on_ranks(4)
def test_long_segments_keep_the_bound_and_repeat_at_any_thread_count(world):
    n = 40_000
    x, cuts, heads = torch.full((n,), 0.1), [0, 20_000, 20_001, 35_000, n], torch.arange(n) == 30_000
    x[:100] = 1e20  # must not disturb the segment after it
    for name, reverse in [
        ("segmented_scan", {}),
        ("segmented_scan", {"reverse": True}),
        ("segmented_sum", {}),
    ]:
        first = check(world, name, cuts, x, flags=heads, **reverse)
        torch.set_num_threads(2)
        again = getattr(md, name)(
            world.part(x, cuts), flags=world.part(heads, cuts), group=world.group, **reverse
        )
        torch.set_num_threads(1)
        assert bits(world.join(again)) == bits(first)
    sequences = torch.zeros(20_000, 2, dtype=torch.bool)
    sequences[[5_010, 9_000, 13_500], [0, 1, 1]] = True
    for reverse in (False, True):
        check(
            world,
            "segmented_scan",
            world.cuts(20_000)[0],
            values(sequences.shape),
            flags=sequences,
            reverse=reverse,
        )


@pytest.mark.parametrize("path", ["host", pytest.param("device", marks=pytest.mark.exhaustive)])
@on_ranks(3)
def test_nan_and_inf_reach_what_a_loop_gives_them(world, path):
    cuts, heads = [0, 3, 5, 9], torch.arange(9) % 7 == 0
    with taking(path):
        for place, bad, reverse in itertools.product((2, 3, 6, 7), (math.nan, math.inf), (False, True)):
            x, tame = values(9, F64), torch.rand(9, dtype=F64)
            x[place] = bad
            check(world, "segmented_scan", cuts, x, flags=heads, reverse=reverse)
            check(world, "segmented_sum", cuts, torch.complex(x, tame), flags=heads)
            check(world, "linear_recurrence", cuts, tame, x, flags=heads, reverse=reverse)
            check(world, "linear_recurrence", cuts, x, tame, flags=heads, reverse=reverse)


@on_ranks(3)
def test_factors_whose_product_leaves_the_range(world):
    cuts = [0, 2, 8, 10]
    for factor, state, stop in itertools.product((-1e100, 1e-100), (0, 0.5, math.inf), (False, True)):
        a, b = torch.full((10,), factor, dtype=F64), torch.zeros(10, dtype=F64)
        b[1] = state
        if stop and state != 0.5:
            a[7] = 0
        check(world, "linear_recurrence", cuts, a, b)


@on_ranks(2)
def test_numbers_and_broadcast_factors(world):
    cuts = [0, 1, N]
    for a, b in [(0.9, values(N)), (0.5, torch.arange(N)), (3, torch.arange(N)), (0.5j, values(N, F64))]:
        expected = mm.linear_recurrence(a, b, initial=2)
        assert_close(
            world.join(md.linear_recurrence(a, world.part(b, cuts), initial=2, group=world.group)), expected
        )
    for a in (0.9, values((), F64), values(3, F64), values((N, 1), F64)):
        check_gradients(world, "linear_recurrence", cuts, a, values((N, 3), F64))


@on_ranks(3)
def test_complex_gradients(world):
    cuts = world.cuts(N)[0]
    z = values(N, torch.complex128)
    check_gradients(world, "scan", cuts, z, op="prod")
    check_gradients(world, "linear_recurrence", cuts, z, values(N, torch.complex128))


@on_ranks(3)
def test_second_derivatives_and_forward_mode(world):
    cuts, heads = [0, 5, 5, N], torch.arange(N) % 4 == 3

    def derivatives(ops, x, v, **segments):
        def loss(x):
            y = ops.linear_recurrence(x, ops.segmented_scan(x, **segments), **segments)
            return ops.segmented_sum(y, **segments).square()

        (gradient,) = torch.autograd.grad(loss(x.requires_grad_()).sum(), x, create_graph=True)
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(x.detach(), v))).tangent
        return (
            torch.autograd.grad(gradient, x, v)[0],
            tangent,
            torch.func.grad(lambda x: loss(x).sum())(x.detach()),
        )

    x, v = values(N, F64), values(N, F64)
    found = derivatives(
        md, world.part(x, cuts), world.part(v, cuts), flags=world.part(heads, cuts), group=world.group
    )
    assert_close(tuple(map(world.join, found)), derivatives(mm, x, v, flags=heads))


@PATHS
@on_ranks(4)
def test_a_segment_belongs_to_the_rank_on_which_it_starts(world, path):
    cuts, heads = [0, 0, 3, 5, 8], torch.tensor([0, 0, 1, 0, 0, 0, 1, 1])
    x = world.part(2.0 ** torch.arange(8, dtype=F64), cuts)
    own = {"flags": world.part(heads, cuts), "group": world.group}
    expected = [[], [3, 60], [], [64, 128]][world.rank]
    with taking(path):
        assert md.segmented_sum(x, **own).tolist() == expected
        assert md.segmented_sum(x, num_segments=len(expected), **own).tolist() == expected
        out = torch.empty(6, dtype=F64)[::2]
        assert md.segmented_sum(x, num_segments=3, out=out, **own) is out
        assert out.tolist() == [*expected, 0, 0, 0][:3]
        padded = md.segmented_sum(x.requires_grad_(), num_segments=3, **own)
        (gradient,) = torch.autograd.grad(padded, x, 10.0 * world.rank + torch.arange(3, dtype=F64))
        assert world.join(gradient).tolist() == [10, 10, 11, 11, 11, 11, 30, 31]


@on_ranks(2)
def test_out_strides_and_no_data(world):
    x, cuts = values((3, 2 * N), F64)[:, ::2].T, [0, 5, N]
    out = torch.empty(3, len(world.part(x, cuts)), dtype=F64).T
    assert md.scan(world.part(x, cuts), -2, out=out, unit="vector", s=32, group=world.group) is out
    assert_close(world.join(out), x.cumsum(0))
    for shape in [(0, 3), (4, 0)]:
        empty = torch.empty(shape)
        own = {"flags": torch.ones(shape[0], dtype=torch.bool), "group": world.group}
        for result in (
            md.segmented_scan(empty, **own),
            md.segmented_sum(empty, **own),
            md.linear_recurrence(empty, empty, **own),
        ):
            assert result.shape == shape


@on_ranks(4)
def test_an_infinite_factor_in_a_shard_that_is_spanned(world):
    """The shard's own state is +Inf there, and the true one may be -Inf."""
    for reverse, cuts in itertools.product((False, True), world.cuts(N)):
        a, b = values((N, 40), F64), values((N, 40), F64)
        a[torch.randint(N, (40,)), torch.arange(40)] = math.inf
        expected, order = b.clone(), range(N)[:: -1 if reverse else 1]
        for before, i in itertools.pairwise(order):
            expected[i] += a[i] * expected[before]
        y = md.linear_recurrence(world.part(a, cuts), world.part(b, cuts), reverse=reverse, group=world.group)
        assert_close(world.join(y), expected)
