"""Bad input gets an error that names the argument, the fault and the value."""

import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mmvram_torch as mm
from mmvram_torch.dispatch.backends import as_on_gpu
from support import csr, matrix, python, values

T = torch.tensor
X = torch.ones(4)
CROW, COL = T([0, 1, 4]), T([0, 1, 2, 3])

STATIC_FAULTS = [
    ("scan", [X], {"dim": 1}, IndexError, r"dim must be in \[-1, 0\].*got 1"),
    ("scan", [X], {"op": "median"}, ValueError, "op must .*'median'"),
    ("scan", [X * 1j], {"op": "max"}, TypeError, "x, for op='max', must .*complex64"),
    ("segmented_reduce", [X, "median"], {"ids": COL}, ValueError, "reduce must .*'median'"),
    (
        "segmented_reduce",
        [COL, "mean"],
        {"ids": COL},
        TypeError,
        "x, for reduce='mean', must be a float.*int64",
    ),
    ("segmented_reduce", [COL, "max"], {"ids": COL, "empty": 0.5}, ValueError, "empty must .*int64, got 0.5"),
    ("segmented_reduce", [X.half(), "max"], {"ids": COL, "empty": 1e9}, ValueError, "empty must .*float16"),
    ("segmented_reduce", [X, "max"], {"ids": COL, "empty": 1j}, TypeError, "empty must be real"),
    ("segmented_softmax", [COL], {"ids": COL}, TypeError, "x must be a float.*int64"),
    ("segmented_softmax", [X], {}, ValueError, "exactly one of .*got none"),
    ("segmented_expand", [X[:1]], {"offsets": CROW}, ValueError, "length of values along dim 0 .* 2.*got 1"),
    ("segmented_expand", [X], {"ids": COL, "size": 5}, ValueError, "ids must have 5 entries, like size"),
    ("segmented_expand", [X], {"offsets": CROW, "size": -1}, ValueError, "size must not be negative"),
    ("segmented_expand", [X[0]], {"ids": COL}, ValueError, "values must have at least one dimension"),
    ("linear_recurrence", [X[:3], X], {}, ValueError, r"a and b must broadcast.*\(3,\) and \(4,\)"),
    (
        "linear_recurrence",
        [0.5, X],
        {"initial": X},
        ValueError,
        r"initial must broadcast.*\(1\), got shape \(4,\)",
    ),
    (
        "linear_recurrence",
        [X, X],
        {"lengths": COL, "initial": X[:2]},
        ValueError,
        "length of initial .*4.*got 2",
    ),
    ("linear_recurrence", [X.to("meta"), X], {}, ValueError, "a must be on the same device"),
    ("to_offsets", [], {"flags": COL.view(2, 2)}, ValueError, "flags must be 1-D"),
    ("to_ids", [], {"ids": COL, "flags": COL}, ValueError, "got flags and ids"),
    ("scan", [X], {"unit": "tpu"}, ValueError, "unit must .*'tpu'"),
    ("diff", [X], {"s": 48}, ValueError, "s must .*48"),
    ("scan", [X.to(torch.float8_e5m2)], {}, TypeError, "x must .*float8"),
    ("scan", [X.to_sparse()], {}, TypeError, "x must be a dense tensor.*sparse_coo"),
    ("scan", [X], {"out_dtype": torch.int64}, TypeError, "out_dtype must .*float32.*int64"),
    ("scan", [X.int()], {"out_dtype": torch.bool}, TypeError, "out_dtype must .*bool"),
    ("scan", [X * 1j], {"out_dtype": torch.float32}, TypeError, "out_dtype must .*complex64"),
    ("scan", [X], {"out": torch.ones(5)}, ValueError, r"out must have shape \(4,\), got \(5,\)"),
    ("scan", [X], {"out": X.double(), "out_dtype": torch.float16}, TypeError, "out must .*float16.*float64"),
    ("scan", [X], {"out": X}, ValueError, "out must not overlap x"),
    ("scan", [X[:3]], {"out": X[1:]}, ValueError, "out must not overlap x"),
    ("scan", [X], {"out": torch.ones(1).expand(4)}, ValueError, "out must not overlap itself"),
    ("scan", [X], {"out": X.to("meta")}, ValueError, "out must be on the same device.*meta"),
    ("segmented_scan", [X.long()], {"ids": COL, "out": COL}, ValueError, "out must not overlap ids"),
    ("segmented_scan", [X], {}, ValueError, "exactly one .*got none"),
    ("segmented_sum", [X], {"ids": COL, "flags": COL}, ValueError, "exactly one .*got flags and ids"),
    (
        "segmented_scan",
        [X],
        {"flags": X},
        TypeError,
        "flags must be bool or an integer type, got torch.float32",
    ),
    ("segmented_scan", [X], {"flags": COL[:3]}, ValueError, "flags must have 4 entries.*got 3"),
    ("segmented_scan", [X.view(2, 2)], {"flags": COL[None]}, ValueError, r"flags must have shape \(2, 2\)"),
    ("segmented_sum", [X.view(2, 2)], {"flags": COL.view(2, 2)}, ValueError, "flags must be 1-D"),
    (
        "segmented_sum",
        [X],
        {"offsets": CROW.short()},
        TypeError,
        "offsets must be int32 or int64, got torch.int16",
    ),
    ("segmented_sum", [X], {"offsets": CROW[:0]}, ValueError, "offsets must have one entry more"),
    ("segmented_sum", [X], {"offsets": CROW.to("meta")}, ValueError, "offsets must be on the same device"),
    (
        "segmented_sum",
        [X],
        {"offsets": CROW, "num_segments": 1},
        ValueError,
        "num_segments must be at least 2.*got 1",
    ),
    (
        "segmented_sum",
        [X],
        {"ids": COL, "num_segments": -1},
        ValueError,
        "num_segments must not be negative, got -1",
    ),
    ("segmented_sum", [X], {"flags": COL, "out": torch.ones(9)}, ValueError, r"out must have shape \(4,\)"),
    ("segmented_sum", [X[0]], {"offsets": CROW}, ValueError, "x must have at least one dimension"),
    ("compress", [X, COL[:2]], {}, ValueError, "mask must have 4 entries.*got 2"),
    ("compress", [X, X], {}, TypeError, "mask must be bool or an integer"),
    ("compress", [X, COL], {"size": -2}, ValueError, "size must not be negative, got -2"),
    ("revert", [X, X, X], {}, TypeError, "f_hat must .*float32"),
    ("revert", [X, COL[:2], X], {}, ValueError, "f_hat must have 4 entries"),
    ("revert", [X, COL, COL], {}, TypeError, "w must have x_hat's dtype"),
    ("revert", [X, COL, X.view(2, 2)], {}, ValueError, "w must have shape"),
]


@pytest.mark.parametrize("namespace", [mm, torch.ops.mmvram], ids=["mm", "torch.ops"])
@pytest.mark.parametrize(
    ("op", "args", "kwargs", "error", "message"), STATIC_FAULTS, ids=[fault[4] for fault in STATIC_FAULTS]
)
def test_shapes_types_and_options(namespace, op, args, kwargs, error, message):
    with pytest.raises(error, match=message):
        getattr(namespace, op)(*args, **kwargs)
    assert X.tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mm.scan([1, 2]), TypeError, r"x must be a tensor, got list \[1, 2\]"),
        (lambda: mm.scan(X, 0.0), TypeError, "dim must be an integer, got float 0.0"),
        (lambda: mm.scan(X, reverse="yes"), TypeError, "reverse must be a bool"),
        (lambda: mm.scan(X, out_dtype="float32"), TypeError, "out_dtype must be a torch.dtype"),
        (lambda: mm.scan(X, out=[0]), TypeError, "out must be a tensor"),
        (lambda: mm.segmented_sum(X, lengths=[4]), TypeError, "lengths must be a tensor"),
        (lambda: mm.linear_recurrence("1", X), TypeError, "a must be a tensor or a number, got str"),
        (lambda: mm.segmented_reduce(X, max, ids=COL), TypeError, "reduce must be a string"),
        (lambda: mm.compress(X, None), TypeError, "mask must be a tensor"),
        (lambda: mm.spmv(torch.eye(4), X), TypeError, "A must be a sparse tensor"),
        (lambda: mm.spmv(torch.ones(2, 4, 4).to_sparse(), X), ValueError, r"A must .*\(2, 4, 4\)"),
        (lambda: mm.spmv(matrix([1], 5), X), ValueError, r"x must have shape \(5,\).*\(4,\)"),
        (lambda: mm.spmv(matrix([1] * 4, 4), X, out=X), ValueError, "out must not overlap x"),
        (lambda: torch.ops.mmvram.spmv(CROW, COL, X[:3], X), ValueError, "values must have 4 entries.*got 3"),
        (lambda: torch.ops.mmvram.spmv(CROW, X, X, X), TypeError, "col must be int32 or int64"),
        (lambda: torch.ops.mmvram.spmv(CROW[:0], COL, X, X), ValueError, "crow must have one entry more"),
    ],
)
def test_python_types_and_matrices(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_unknown_backend(monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "gpu")
    with pytest.raises(ValueError, match=r"MMVRAM_BACKEND .*'gpu'"):
        mm.scan(X)


_BAD_SEGMENTS = [
    ({"offsets": T([0, 3, 2, 4])}, r"offsets must be sorted, got offsets\[1\] = 3 and offsets\[2\] = 2"),
    ({"offsets": T([0, 2**40, 4])}, "offsets must be sorted"),
    ({"offsets": T([-1, 4])}, r"offsets must not be negative, got offsets\[0\] = -1"),
    ({"offsets": T([0, 5])}, r"offsets must not pass x's 4 .*offsets\[1\] = 5"),
    ({"offsets": T([7])}, r"offsets must not pass x's 4"),
    ({"lengths": T([3, -1, 2])}, r"lengths must not be negative, got lengths\[1\] = -1"),
    ({"lengths": T([3, 2])}, "lengths must sum to at most x's 4 .*got 5"),
    ({"lengths": T([2**62] * 4)}, f"lengths must sum to at most .*got {2**64}"),
    ({"ids": T([0, 2, 1, 2])}, r"ids must be sorted, got ids\[1\] = 2 and ids\[2\] = 1"),
    ({"ids": T([-2, 0, 0, 0])}, r"ids must not be negative.*got ids\[0\] = -2"),
]
VALUE_FAULTS = [
    *(
        (op, args, kwargs, ValueError, message)
        for op, *args in (
            *((op, X) for op in ("segmented_scan", "segmented_sum", "segmented_softmax")),
            *(("segmented_reduce", X, "argmax"), ("linear_recurrence", X, X)),
        )
        for kwargs, message in _BAD_SEGMENTS
    ),
    *(
        ("segmented_expand", [X], kwargs | {"size": 4}, ValueError, message)
        for kwargs, message in _BAD_SEGMENTS
    ),
    ("segmented_expand", [X[:2]], {"ids": COL}, ValueError, "length of values .* at least 4.*got 2"),
    (
        "segmented_reduce",
        [X, "max"],
        {"flags": COL, "num_segments": 3},
        ValueError,
        "num_segments must .*4.*got 3",
    ),
    ("linear_recurrence", [X, X], {"ids": COL, "initial": X[:2]}, ValueError, "length of initial .*4.*got 2"),
    *(
        (op, [], kwargs, ValueError, message)
        for op in ("to_offsets", "to_lengths", "to_ids", "to_flags", "segment_positions")
        for kwargs, message in _BAD_SEGMENTS
        if "sorted, got" in message or "negative" in message
    ),
    (
        "segmented_sum",
        [X],
        {"ids": COL, "num_segments": 3},
        ValueError,
        "num_segments must be at least 4.*got 3",
    ),
    (
        "segmented_sum",
        [X],
        {"flags": COL, "num_segments": 3},
        ValueError,
        "num_segments must be at least 4.*got 3",
    ),
    (
        "segmented_sum",
        [X],
        {"flags": COL, "num_segments": 0},
        ValueError,
        "num_segments must be at least 4.*got 0",
    ),
    ("spmv", [csr(CROW, T([0, 1, 4, 3]), X, 4), X], {}, IndexError, r"col must be in \[0, 4\).*col\[2\] = 4"),
    ("spmv", [csr(CROW, T([0, -1, 2, 3]), X, 4), X], {}, IndexError, r"col\[1\] = -1"),
    ("spmv", [csr(CROW, T([0, 9, 2, 3]), X * 1j, 4), X], {}, IndexError, r"col\[1\] = 9"),
    ("spmv", [csr(T([0, 5, 4]), COL, X, 4), X], {}, ValueError, r"crow must be sorted, got crow\[1\] = 5"),
    (
        "spmv",
        [csr(T([0, 1, 3]), COL, X, 4), X],
        {},
        ValueError,
        r"crow must run from 0 to the 4 .*crow\[2\] = 3",
    ),
    ("spmv", [csr(T([1, 1, 4]), COL, X, 4), X], {}, ValueError, r"crow\[0\] = 1"),
    ("revert", [X, T([2, 2, 2, 2]), X], {}, ValueError, r"f_hat must .*0 or 1, got f_hat\[0\] = 2"),
    ("revert", [X, T([1, 2, 3, 4]), X[:2]], {}, IndexError, r"f_hat must be in \[1, 3\].*f_hat\[3\] = 4"),
    ("revert", [X, T([1, 0, 1, 1]), X], {}, IndexError, r"f_hat\[1\] = 0"),
]
_IDS = [f"{fault[0]}: {fault[4]}" for fault in VALUE_FAULTS]


@pytest.mark.parametrize(("op", "args", "kwargs", "error", "message"), VALUE_FAULTS, ids=_IDS)
def test_index_values(backend, monkeypatch, op, args, kwargs, error, message):
    if backend.device == "cuda":
        monkeypatch.setenv("MMVRAM_CHECK", "1")
    with pytest.raises(error, match=message):
        backend(op, *args, **kwargs)


def test_offsets_into_an_empty_tensor(cpu):
    with pytest.raises(ValueError, match="offsets must not pass x's 0"):
        cpu("segmented_sum", X[:0], offsets=T([0, 1]))
    with pytest.raises(ValueError, match="crow must run from 0 to the 0"):
        torch.ops.mmvram.spmv(T([0, 1]), COL[:0], X[:0], X)


@pytest.mark.parametrize(("op", "args", "kwargs"), [fault[:3] for fault in VALUE_FAULTS], ids=_IDS)
def test_unchecked_kernels_stay_in_bounds_and_assert(interpreted, op, args, kwargs):
    with as_on_gpu(), pytest.raises(RuntimeError, match="mmvram: "):
        interpreted(op, *args, **kwargs)


@settings(max_examples=150)
@given(
    at=st.integers(1, 29_998),
    wrong=st.sampled_from([-(2**31), -1, 0, 5, 89_999, 2**31 - 1]),
    sequences=st.sampled_from([(), (4,)]),
    wide=st.booleans(),
)
def test_the_cpu_finds_one_bad_offset_anywhere(cpu, at, wrong, sequences, wide):
    offsets = torch.arange(30_000, dtype=torch.int64 if wide else torch.int32) * 3
    offsets[at] = wrong
    ordered = bool((offsets.long().diff() >= 0).all())
    for op in ("segmented_sum", "segmented_scan"):
        with (
            contextlib.nullcontext() if ordered else pytest.raises(ValueError, match="offsets must be sorted")
        ):
            cpu(op, torch.ones(90_000, *sequences), offsets=offsets)


@settings(max_examples=150)
@given(
    at=st.integers(0, 8191),
    wrong=st.sampled_from([-(2**31), -1, 64, 2**31 - 1]),
    run=st.sampled_from([1, 2, 4, 8, 64]),
)
def test_the_cpu_finds_one_bad_column_anywhere(cpu, at, wrong, run):
    """Runs of columns take other loads, each with its own test."""
    col = (torch.randint(64 // run, (8192 // run, 1)) * run + torch.arange(run)).flatten()
    for spoilt in (
        col.index_fill(0, T(at), wrong),
        torch.where(torch.arange(8192) // run == at // run, col % run + 65 - run, col),
    ):
        with pytest.raises(IndexError, match=r"col must be in \[0, 64\)"):
            cpu("spmv", csr(T([0, 8192], dtype=torch.int32), spoilt.int(), values(8192), 64), values(64))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_raises_a_device_side_assertion():
    """In a process of its own, since an assertion ends its use of the GPU."""
    script = """
import torch, mmvram_torch as mm
print(mm.segmented_sum(torch.ones(4).cuda(), offsets=torch.tensor([0, 9]).cuda()))
"""
    result = python("-c", script, check=False)
    assert result.returncode != 0
    assert "offsets must be sorted and within x" in result.stdout + result.stderr
