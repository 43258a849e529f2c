"""The paper's pipelines on the real kernels."""

import itertools
import random

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import model, reference
from mmvram_torch.dispatch.backends import as_on_gpu
from support import DTYPES, bits, csr, flags, needs_triton, values, whole_numbers

T = torch.tensor
OPS = torch.ops.mmvram
SEGMENTED = ["scd", "sscr", "block_segmented_scan"]
ORACLES = {
    "scan": reference.scan,
    "diff": reference.diff,
    "compress": reference.compress,
    "scd": lambda x, marks: reference.segmented_sum(x, flags=marks),
    "sscr": lambda x, marks: reference.segmented_scan(x, flags=marks),
    "block_segmented_scan": lambda x, marks: reference.segmented_scan(x, flags=marks),
    "spmv": reference.spmv,
}


def check(backend, op, *tensors, **options):
    result = backend.paper(op, *tensors, **options)
    assert reference.mismatch(result, ORACLES[op](*tensors)) is None, (op, options)
    return result


def matrix(lengths, columns, dtype):
    crow = torch.cat([T([0]), T(lengths, dtype=torch.int64).cumsum(0)])
    return csr(crow, torch.randint(columns, (int(crow[-1]),)), whole_numbers(int(crow[-1]), dtype), columns)


def check_every_pipeline(backend, x, marks, **options):
    results = [check(backend, op, x, marks, **options) for op in SEGMENTED]
    if x.dim() == 1 and len(x):
        lengths = [0, *torch.from_numpy(reference.to_offsets(flags=marks)).diff().tolist(), 0]
        results.append(check(backend, "spmv", matrix(lengths, len(x), x.dtype), x, **options))
    return {result.dtype for result in results}


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_type(backend, dtype):
    n = backend.size(40, 70_001)
    widened = {torch.float16: torch.float32, torch.int8: torch.int32}
    expected = widened.get(dtype, torch.ones(1, dtype=dtype).cumsum(0).dtype)
    assert check_every_pipeline(backend, whole_numbers(n, dtype), flags(n, 5), s=32) == {expected}


@pytest.mark.parametrize("n", [0, 1, 16, 17, 256, 257, 4113])
def test_lengths_at_which_the_recursion_deepens(either_backend, n):
    check_every_pipeline(either_backend, values(n, torch.int8), flags(n, 100), s=16)


@pytest.mark.parametrize("variant", ["circuit", "simple", "vector"])
def test_every_revspec_variant(mmu, variant):
    check(
        mmu, "block_segmented_scan", whole_numbers(700, torch.float16), flags(700, 20), s=16, variant=variant
    )


def test_the_primitives(backend):
    x = values((4200, 2), torch.int32).t().contiguous().t()
    check(backend, "scan", x)
    check(backend, "diff", x)
    mask = flags(4200, 3) * 256
    check(backend, "compress", x, mask)
    assert backend.paper("compress", x[:3], T([0, 1, 0]), size=2).tolist() == [x[1].tolist(), [0, 0]]


@pytest.mark.parametrize("seed", range(40))
def test_random_calls_on_the_cpu(cpu, seed):
    draw = random.Random(seed).choice
    n, features = draw([3, 127, 129, 4095, 4097, 16385]), draw([(), (), (1,), (3,), (2, 0), (2, 3, 2)])
    source = draw([torch.int8, torch.int32, torch.int64, torch.float16, torch.float32, torch.complex64])
    x = whole_numbers((2 * n + 1, *features), source)[1 :: draw([1, 2])][:n]
    x = draw([x, x.movedim(0, -1).contiguous().movedim(-1, 0), x[:1].expand(x.shape)])
    marks = (flags(2 * n, draw([1, 3, 200, 10**9])) * draw([True, -3, 256]))[::2]
    wider = torch.complex128 if source.is_floating_point or source.is_complex else torch.int16
    check_every_pipeline(cpu, x, marks, s=draw([16, 32, 64, 128, None]), out_dtype=draw([None, wider]))


def test_layouts_in_triton(mmu):
    x = whole_numbers((2, 41, 2), torch.float32).transpose(0, 1)[::2]
    check_every_pipeline(mmu, x, flags(42, 4)[::2], s=16, out_dtype=torch.complex64)


def test_the_errata_and_empty_rows(backend):
    assert backend.paper("scd", T([1, 2]), T([1, 0])).tolist() == [3]
    assert backend.paper("sscr", T([1]), T([1])).tolist() == [1]
    for lengths in ([], [0], [0, 1], [0, 0, 2, 0, 0, 1, 0]):
        check(backend, "spmv", matrix(lengths, 3, torch.int32), T([1, 2, 3], dtype=torch.int32))


def scan_from_ops(x, s):
    z = OPS.paper_tile_scan(x, s)
    if len(x) > s:
        z[s - 1 :: s] = scan_from_ops(z[s - 1 :: s], s)
        z[s - 1 :] = OPS.paper_carry_add(z[s - 1 :], s)
    return z


def test_scd_and_sscr_rebuilt_from_torch_ops(backend):
    s, n = 16, backend.size(300, 100_001)
    x, marks = backend.place(values(n, torch.float16)), backend.place(flags(n, 7))
    x_hat, f_hat = scan_from_ops(x, s), scan_from_ops(marks, s)
    ends = torch.cat([marks[1:], marks.new_ones(1)])
    w = OPS.paper_compress_gather(x_hat, scan_from_ops(ends, s))
    assert bits(w) == bits(OPS.compress(x_hat, ends))
    assert bits(OPS.paper_diff_fix(OPS.paper_tile_diff(w, s), w, s)) == bits(OPS.paper_scd(x, marks, s=s))
    assert bits(OPS.revert(x_hat, f_hat, w)) == bits(OPS.paper_sscr(x, marks, s=s))
    error = OPS.paper_sscr(x, marks, s=s).cpu() - T(reference.segmented_scan(x, flags=marks).value)
    assert error.abs().max() < 1e-3


@needs_triton
@pytest.mark.parametrize("unit", ["auto", "mmu", "vector"])
def test_one_launch_for_each_step_and_tensor_cores_only_in_products(unit):
    from mmvram_kernels.gpu.runtime import launch as launching

    def launches(call, *tensors):
        with as_on_gpu(), launching.recording("sm_90") as recorded:
            call(*tensors, unit=unit, s=16)
        names = [launch.kernel.fn.__name__ for launch in recorded]
        on_tensor_cores = [launch.arguments[-1].s == 16 for launch in recorded]
        assert on_tensor_cores == [name == "tile_product_kernel" and unit != "vector" for name in names]
        return [(name, len(list(run))) for name, run in itertools.groupby(names)]

    x, marks = torch.ones(1000), flags(1000, 9)
    scan = model.run(model.scan, [1] * 1000, s=16).cost.mmu.steps
    assert launches(mm.paper.sscr, x, marks) == [
        ("tile_product_kernel", 3 * scan),
        ("compress_gather_kernel", 1),
        ("revert_kernel", 1),
    ]
    assert launches(mm.paper.block_segmented_scan, x, marks) == [
        *[("tile_product_kernel", 2), ("revspec_kernel", 1)] * 3,
        ("update_first_segment_kernel", 2),
    ]
    assert launches(mm.paper.spmv, matrix([10] * 100, 1000, x.dtype), x) == [
        ("csr_gather_kernel", 1),
        ("tile_product_kernel", scan),
        ("gather_spmv_kernel", 1),
        ("tile_product_kernel", 1),
        ("diff_fix_kernel", 1),
    ]


@pytest.mark.parametrize("op", SEGMENTED)
def test_floats_fail_as_the_docstrings_say(backend, op):
    fused = mm.segmented_sum if op == "scd" else mm.segmented_scan
    for first, later in ((1e9, 0), (torch.nan, torch.nan)):
        x, marks = T([first, 1]), T([1, 1])
        torch.testing.assert_close(backend.paper(op, x, marks)[1].cpu(), T(float(later)), equal_nan=True)
        assert fused(x, flags=marks)[1] == 1
    assert f"mm.{fused.__name__}" in getattr(mm.paper, op).__doc__


@pytest.mark.parametrize("op", SEGMENTED)
def test_a_nan_travels_far_and_on_tensor_cores_backwards(backend, op):
    x, marks = torch.ones(600), torch.arange(600) % 10 == 0
    x[95] = torch.nan
    spoilt = backend.paper(op, x, marks, s=16).isnan().nonzero().cpu() * (10 if op == "scd" else 1)
    assert spoilt.max() > 16 * 16
    assert (spoilt.min() < 90) == (backend.unit == "mmu")


def test_the_same_bits_at_any_thread_count(cpu):
    x, marks, threads = values(300_001), flags(300_001, 50), torch.get_num_threads()
    try:
        results = set()
        for count in (1, 3):
            torch.set_num_threads(count)
            results.add(tuple(bits(cpu.paper(op, x, marks)) for op in SEGMENTED))
    finally:
        torch.set_num_threads(threads)
    assert len(results) == 1
