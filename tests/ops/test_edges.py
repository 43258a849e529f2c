"""Sizes and segment boundaries around every vector, block, tile, chunk and level of carries."""

import contextlib

import pytest
import torch

import mmvram_torch as mm
from mmvram_kernels.cpu.scan import scan_lines
from mmvram_kernels.cpu.segments import partition
from mmvram_kernels.cpu.sort import compress
from mmvram_kernels.cpu.tile import views
from mmvram_torch import SparseMatrix, patterns, reference
from mmvram_torch.compat import torch_scatter
from mmvram_torch.dispatch.backends import as_on_gpu
from support import DIRECTIONS, DTYPES, bits, check_every_op, csr, flags, matrix, values


def around(*edges):
    return sorted({edge + step for edge in edges for step in (-1, 0, 1)} - {0})


def check_boundaries(backend, x, edges):
    """Segments that start on, just before and just after each edge, and then only on them."""
    n = x.shape[0]
    for starts in (around(*edges), edges):
        heads = torch.zeros(n, dtype=torch.bool)
        heads[[start for start in starts if start < n]] = True
        offsets = torch.from_numpy(reference.to_offsets(flags=heads))
        for described in ({"flags": heads}, {"offsets": offsets}, {"ids": heads.cumsum(0)}):
            backend.check("segmented_sum", x, **described)
            for direction in (DIRECTIONS[1], DIRECTIONS[2]):
                backend.check("segmented_scan", x, **described, **direction)


CPU_EDGES = [
    1,
    8,
    32,
    64,
    128,
    views.TILE,
    scan_lines.CHUNK,
    2 * scan_lines.CHUNK,
    partition.LINE_CHUNK,
    2 * compress.CHUNK,
]


@pytest.mark.parametrize("n", around(*CPU_EDGES))
@pytest.mark.parametrize("sequences", [(), (9,)])
def test_cpu_sizes(cpu, n, sequences):
    for mean_length in (2, 10**9):
        check_every_op(cpu, values((n, *sequences), torch.int64), mean_length=mean_length)
    cpu.check("spmv", matrix([n], 50), values(50))


@pytest.mark.parametrize("sequences", [(), (9,)])
def test_cpu_boundaries(cpu, sequences):
    n = 3 * partition.LINE_CHUNK
    check_boundaries(
        cpu, values((n, *sequences), torch.int64), sorted({*CPU_EDGES, *(n - edge for edge in CPU_EDGES)})
    )


@pytest.mark.parametrize("width", around(4, 8, 64, 512))
def test_cpu_widths(cpu, width):
    check_every_op(cpu, values((37, width)))


@pytest.mark.parametrize("width", [4, 5, 8])
def test_cpu_long_narrow_rows(cpu, width):
    x = values((2, 2 * views.TILE + 77, 2 * width))
    x[0, 5000, 1] = torch.nan
    for view in (x[..., :width].contiguous(), x[..., :width], x[..., ::2].half()):
        for direction, length in zip(DIRECTIONS, (3, 10**9, 3000, 3), strict=True):
            cpu.check("segmented_scan", view, dim=1, flags=flags(x.shape[1], length), **direction)
            cpu.check("segmented_sum", view, dim=1, flags=flags(x.shape[1], length))


@pytest.mark.parametrize("n", [1, 3, 7, 63, 64, 65, 100, 256, 257])
def test_cpu_short_lines_are_scanned_apart(cpu, n):
    x = values((3 * scan_lines.CHUNK // n + 1, n))
    x[5, 0] = torch.nan
    for direction in DIRECTIONS:
        cpu.check("scan", x, dim=1, **direction)
    cpu.check("compress", x, flags(n, 3), dim=1)


@pytest.mark.parametrize("index", [torch.int32, torch.int64])
@pytest.mark.parametrize("run", [1, 2, 4, 8, 37])
def test_cpu_spmv_on_runs_of_columns(cpu, run, index):
    """Some runs end on the last column, and one row is longer than a block."""
    counts = torch.randint(60 // run + 3, (900,)).index_fill(0, torch.tensor([400]), 9000 // run)
    starts = torch.randint(200 - run + 1, (int(counts.sum()), 1))
    crow, col = (run * torch.cat([counts[:1] * 0, counts.cumsum(0)])), (starts + torch.arange(run)).flatten()
    A, x = csr(crow.to(index), col.to(index), values(len(col)), 200), values(200)
    x[17] = torch.inf
    cpu.check("spmv", A, x)
    col[len(col) // 3 // run * run :][:run] = torch.arange(201 - run, 201)
    with pytest.raises(IndexError, match="= 200"):
        cpu("spmv", csr(crow.to(index), col.to(index), A.values(), 200), x)


@pytest.mark.parametrize("width", [1, 5, 8, 17, 300])
def test_cpu_spmv_on_bands(cpu, width):
    """Then one entry at a time leaves the band: in its first rows, in the middle, and at a block's end."""
    rows = 3 * views.TILE // width + 20
    crow, col = torch.arange(rows + 1) * width, (torch.arange(rows)[:, None] + torch.arange(width)).flatten()
    stored, x = values(len(col)), values(rows + width + 20)
    x[40] = torch.nan
    A = csr(crow.int(), col.int(), stored, len(x))
    cpu.check("spmv", A, x)
    assert reference.mismatch(SparseMatrix(A) @ x, reference.spmv(A, x)) is None
    last = views.TILE // (width + 1) * width
    for entry in (0, width, 2 * width, 3 * width - 1, last // 2, last - width - 1, last - 1, last):
        cpu.check("spmv", csr(crow.int(), col.index_fill(0, torch.tensor(entry), 3).int(), stored, len(x)), x)


@pytest.mark.parametrize(
    "dtype",
    [pytest.param(d, marks=[] if d == torch.bfloat16 else pytest.mark.exhaustive) for d in DTYPES],
    ids=str,
)
def test_cpu_spmv_sums_large_blocks_and_bands_of_any_type(cpu, dtype):
    for pattern in (patterns.bigbird(2048, 16, random_blocks=1), patterns.sliding_window(4000, 20)):
        A = pattern.to_csr()
        cpu.check(
            "spmv",
            csr(A.crow_indices(), A.col_indices(), values(pattern.nnz, dtype), len(A)),
            values(len(A), dtype),
        )


@pytest.mark.parametrize("reverse", [False, True])
def test_cpu_scans_find_unsorted_offsets_anywhere(cpu, reverse):
    n = 3 * scan_lines.CHUNK
    offsets = torch.cat([torch.zeros(3), torch.arange(0, n, 1024), torch.full((3,), n)]).long()
    for i in range(1, len(offsets) - 1):
        for wrong in (offsets[i - 1] - 1, offsets[i + 1] + 1, -(2**40), 2**40):
            spoilt = offsets.index_fill(0, torch.tensor(i), wrong)
            with pytest.raises(ValueError, match="offsets must be sorted"):
                cpu("segmented_scan", torch.ones(n), offsets=spoilt, reverse=reverse)


@pytest.mark.parametrize("start", [0, 1])
def test_cpu_outputs_too_large_for_the_cache(cpu, start):
    out = torch.empty(2**23 + 99 + start)[start:]
    cpu.check("scan", values(len(out)), out=out)


@pytest.mark.parametrize("n", around(1, 16, 32, 512, 2048, 4096))
def test_line_tile_sizes(triton_backend, n):
    check_every_op(triton_backend, values(n), mean_length=max(n // 3, 1))
    triton_backend.check("spmv", matrix([n], 50), values(50))


@pytest.mark.parametrize(
    "shape", [*((n, 16) for n in around(16, 64, 256)), *((40, d) for d in around(8, 16, 64))], ids=str
)
def test_column_tile_sizes(triton_backend, shape):
    check_every_op(triton_backend, values(shape), mean_length=100)


@pytest.mark.parametrize(
    ("shape", "edges"), [((6144,), [16, 32, 2048, 4096]), ((768, 8), [16, 64, 256, 512])], ids=str
)
def test_tile_boundaries(triton_backend, shape, edges):
    check_boundaries(triton_backend, values(shape), edges)


@pytest.mark.parametrize(
    "chunks", [17, 34, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in (18, 33, 35))]
)
@pytest.mark.parametrize("sequences", [(), (8,)])
def test_levels_of_carries(interpreted, monkeypatch, chunks, sequences):
    """The real levels begin at 2**24 elements, so here the carries take tiles of 16 and chunks of 32."""
    from mmvram_kernels.gpu.runtime import heuristics
    from mmvram_kernels.gpu.runtime.config import Config

    real = heuristics.Configs.of_size

    def small(configs, *sizes):
        config = real(configs, *sizes)
        if configs.family == "diff":
            return config
        if configs.family == "carry":
            return Config(16, config.columns, tiles=2, s=0)
        return (
            Config(16, config.columns, tiles=2, s=min(config.s, 16))
            if sequences
            else Config(32, 1, tiles=1, s=min(config.s, 16))
        )

    monkeypatch.setattr(heuristics.Configs, "of_size", small)
    check_every_op(interpreted, values((32 * chunks, *sequences)), mean_length=10 * chunks)


def test_the_real_second_level_of_carries(triton_backend):
    if triton_backend.name == "interpreter":
        pytest.skip("too slow to interpret; test_levels_of_carries shrinks the levels")
    for n in around(2**24 + 2048):
        check_every_op(triton_backend, values(n), mean_length=2**23)


def test_grids_are_launched_in_batches(interpreted, monkeypatch):
    monkeypatch.setattr("mmvram_kernels.gpu.runtime.launch.MOST_PROGRAMS", 3)
    check_every_op(interpreted, values((2, 4100)), 1, mean_length=1000)


def test_a_masked_segment_gets_no_gradient_from_logsumexp(either_backend):
    x = either_backend.place(torch.tensor([-torch.inf, -torch.inf, 1, 2])).requires_grad_()
    result = either_backend("segmented_reduce", x, "logsumexp", lengths=torch.tensor([2, 2]))
    (gradient,) = torch.autograd.grad(result[1], x, create_graph=True)
    assert gradient.tolist() == pytest.approx([0, 0, 0.26894, 0.73106], abs=1e-5)
    assert torch.autograd.grad(gradient[2], x)[0].tolist() == pytest.approx(
        [0, 0, 0.19661, -0.19661], abs=1e-5
    )


@pytest.mark.parametrize("checked", [True, False], ids=["as usual", "as on a GPU"])
def test_indices_are_checked_before_they_size_a_result(checked):
    """No machine could allocate what these ask for."""
    x, unsorted = torch.ones(3), torch.tensor([5, 0, 2**50])
    calls = [
        lambda: mm.segmented_sum(x, ids=unsorted),
        lambda: mm.segmented_reduce(x, "max", ids=unsorted),
        lambda: mm.to_offsets(ids=unsorted),
        lambda: mm.to_lengths(ids=unsorted),
        lambda: mm.to_ids(offsets=unsorted),
        lambda: mm.segmented_expand(x, offsets=unsorted),
        lambda: mm.segmented_expand(x, lengths=torch.tensor([5, -9, 2**50])),
        lambda: torch_scatter.gather_csr(x[:2], unsorted),
        *[lambda: torch_scatter.segment_coo(x, unsorted)] * checked,
    ]
    if not checked:
        pytest.importorskip("triton")
    for call in calls:
        with (
            contextlib.nullcontext() if checked else as_on_gpu(),
            pytest.raises(ValueError, match=r"sorted|negative"),
        ):
            call()


def at_one_and_two_threads(compute):
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(bits(compute()))
    finally:
        torch.set_num_threads(threads)
    return results


@pytest.mark.parametrize("shape", [(), (1, 1), (2,)])
def test_the_gradient_of_a_broadcast_operand_has_the_same_bits_on_any_threads(shape):
    a, b = torch.full(shape, 0.9, requires_grad=True), values((300_001, 2))
    one, two = at_one_and_two_threads(lambda: torch.autograd.grad(mm.linear_recurrence(a, b), a, b)[0])
    assert one == two


@pytest.mark.parametrize("flushes", [True, False])
def test_every_thread_treats_denormals_as_the_callers_does(flushes):
    x, offsets = torch.full((1 << 22,), 1e-42), torch.arange(0, (1 << 22) + 1, 4)
    mm.segmented_sum(x, offsets=offsets)  # threads that start later would inherit the setting
    if not torch.set_flush_denormal(flushes):
        pytest.skip("this CPU cannot flush denormals")
    try:
        one, two = at_one_and_two_threads(lambda: mm.segmented_sum(x, offsets=offsets))
    finally:
        torch.set_flush_denormal(False)
    assert one == two == bits(x[: 1 << 20] * (0 if flushes else 4))
