"""What the launchers' real launches compile to. No GPU is needed."""

import itertools
import random
import re
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from support import DTYPES, FLOATS

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import machine_code
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime import launch as launching
from mmvram_torch.cli import inspection
from mmvram_torch.cli.inspection import SCENARIOS, TARGETS, Scenario
from mmvram_torch.dispatch.backends import as_on_gpu

# Above every kernel's count, but below that of a layout in which each thread repeats the tile's work.
MOST_INSTRUCTIONS = 10_000
STRIDED = ("paper_diff_fix",)
KEEP_THE_SHAPE = (
    *("scan", "segmented_scan", "diff", "revert", "linear_recurrence"),
    *("segmented_expand", "segmented_softmax", "_softmax_backward", "_extreme_backward"),
    *(*inspection.PRODUCTS, "paper_revspec", "paper_update_first_segment", "paper_csr_gather"),
)


UNITS = ("mmu", "vector")
BY_BLOCKS = (*inspection.SPARSE_PRODUCTS, *inspection.ATTENTION)
# Compiling takes about a second a kernel. By default, these reach every kernel on sm_90 and on other targets.
BY_DEFAULT = {
    "scan float32-mmu": "sm_90 sm_100 sm_120 gfx942",
    "scan int8-mmu": "sm_80 sm_90 sm_100 sm_120",
    "segmented_scan float32 flags-mmu": "sm_90 sm_100",
    "segmented_scan float32 flags-vector": "sm_90 sm_120",
    "segmented_sum float32 offsets-mmu": "sm_90 sm_120",
    "segmented_sum float32 offsets-vector": "sm_90 sm_100",
    "segmented_reduce float16 [n,64] offsets mean-mmu": "sm_90 sm_100",
    "segmented_expand float32 [n,64] offsets-vector": "sm_90 sm_120",
    "segmented_softmax float32 offsets-vector": "sm_90 sm_120",
    "linear_recurrence float32 flags-vector": "sm_90 sm_100",
    "linear_recurrence float32 [n,64]-vector": "sm_90 sm_100",
    "spmv float32-vector": "sm_90 sm_120",
    "compress float32-mmu": "sm_90 sm_100",
    "_uncompress float32-vector": "sm_90 sm_100",
    "segmented_scan float32 flags three-launch-vector": "sm_90 sm_120",
    "sort float32 offsets-mmu": "sm_90 sm_100",
    "sort float32 offsets-vector": "sm_90 sm_120",
    "topk float32 offsets-vector": "sm_90 sm_120",
    "top_p bfloat16-vector": "sm_90 sm_100",
    "top_p float32 short-rows-vector": "sm_90 sm_120",
    "sample bfloat16-vector": "sm_90 sm_100",
    "sample float32 short-rows-vector": "sm_90 sm_120",
    "diff float32-mmu": "sm_90 sm_120",
    "revert int32-vector": "sm_90 sm_100",
    "paper_tile_scan float16-mmu": "sm_90 sm_120",
    "paper_revspec float32 circuit-vector": "sm_90 sm_100",
    "paper_diff_fix float32-vector": "sm_90 sm_120",
    "paper_update_first_segment float32-vector": "sm_90 sm_100",
    "paper_compress_gather float32-vector": "sm_90 sm_120",
    "paper_csr_gather float32-vector": "sm_90 sm_100",
    "paper_gather_spmv float32-vector": "sm_90 sm_120",
    "planned_spmv float32-vector": "sm_90 sm_100",
    "planned_spmv float16-mmu": "sm_90 sm_120",
    "spmm float32 [n,64] long-rows-mmu": "sm_90 sm_100 gfx942",
    "sddmm float16 [n,64]-mmu": "sm_90 sm_120",
    "sddmm int32 [n,64]-vector": "sm_90 sm_100",
    "sparse_attention float16 [n,64]-vector": "sm_80 sm_90 sm_100",
    "attention_dq bfloat16 [n,128] causal mask dropout-vector": "sm_90 sm_120",
    "attention_dkv float32 [n,64]-vector": "sm_90 sm_120",
}
SETTINGS = [
    (scenario, target, unit, target in BY_DEFAULT.get(f"{scenario.name}-{unit}", "").split())
    for scenario, target in itertools.product(SCENARIOS, TARGETS)
    for unit in (UNITS if scenario.has_units else ("vector",))
]


def settings(ops):
    return pytest.mark.parametrize(
        ("scenario", "target", "unit"),
        [
            pytest.param(
                scenario,
                target,
                unit,
                id=f"{scenario.name}-{target}-{unit}",
                marks=[] if by_default else pytest.mark.exhaustive,
            )
            for scenario, target, unit, by_default in SETTINGS
            if scenario.op in ops
        ],
    )


def test_the_default_settings_reach_every_kernel_on_two_targets():
    def kernels(chosen):
        return {launch.kernel.fn for *call, _ in chosen for launch in inspection.launches(*call)}

    for is_sm_90 in (True, False):  # only sm_90 checks a matrix's indices in a launch of their own
        every = kernels(setting for setting in SETTINGS if setting[1] == ("sm_90" if is_sm_90 else "sm_100"))
        chosen = (setting for setting in SETTINGS if setting[3] and (setting[1] == "sm_90") == is_sm_90)
        assert every - kernels(chosen) == set()


def check_code(scenario, target, unit, s=None):
    reports = inspection.inspect(scenario, target, unit, s)
    (main,) = (report for report in reports if report.main)
    for report in reports:
        assert report.code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], report
        assert s is not None or report.code.spills == 0, report
        assert report.main or not report.code.whole.tensor_instructions, report
    operand = torch.bool if scenario.op == "compress" else scenario.dtype.to_real()
    multiplies = unit == "mmu" and scenario.has_units and heuristics.has_matrix_unit(target, operand)
    assert bool(main.code.whole.tensor_instructions) == multiplies, main
    assert not multiplies or s is None or main.s == s
    assert s is not None or all(report.code.whole.instructions < MOST_INSTRUCTIONS for report in reports)
    return main


def wide_bytes(accesses, threads):
    return sum(count * bits // 8 * threads for bits, count in accesses.items() if bits >= machine_code.WIDE)


@settings({scenario.op for scenario in SCENARIOS} - {*BY_BLOCKS, *inspection.ORDERINGS})
def test_default_settings(scenario, target, unit):
    main = check_code(scenario, target, unit)
    counts, tile_bytes = main.code.fast_path or main.code.whole, main.tile * scenario.dtype.itemsize
    assert bool(counts.tensor_instructions) == bool(main.code.whole.tensor_instructions)
    if scenario.op in STRIDED or scenario.dtype.is_complex:
        return
    # Wide accesses move a whole tile, at an odd length. A thread with under 16 bytes takes them at once.
    if scenario.op in ("segmented_expand", "_uncompress"):  # which gather their input
        pass
    elif tile_bytes // main.code.threads >= 16:
        assert wide_bytes(counts.loads, main.code.threads) >= tile_bytes, main
    else:
        assert 8 * tile_bytes // main.code.threads in counts.loads, main
    if scenario.op in KEEP_THE_SHAPE:
        bits = 8 * tile_bytes // main.code.threads
        at_once = bits < machine_code.WIDE and bits in counts.stores
        assert at_once or wide_bytes(counts.stores, main.code.threads) >= tile_bytes, main


@settings(inspection.ORDERINGS)
def test_sorts_and_selections(scenario, target, unit):
    reports = inspection.inspect(scenario, target, unit)
    for report in reports:
        assert report.code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], report
        assert report.code.spills == 0, report
    (main,) = (report for report in reports if report.main)
    assert bool(main.code.whole.tensor_instructions) == (unit == "mmu"), main


def check_blocks(scenario, target, unit):
    reports = inspection.inspect(scenario, target, unit)
    (main,) = (report for report in reports if report.main)
    for report in reports:
        assert report.code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], report
        assert target != "sm_90" or report.code.spills == 0, report
        assert report.main or not report.code.whole.tensor_instructions, report
    wanted = scenario.dtype.is_floating_point and (unit == "mmu" or not scenario.has_units)
    multiplies = wanted and heuristics.has_matrix_unit(target, scenario.dtype)
    assert bool(main.code.whole.tensor_instructions) == multiplies, main
    return main


@settings(BY_BLOCKS)
def test_sparse_products_and_attention(scenario, target, unit):
    assert max(check_blocks(scenario, target, unit).code.whole.loads) >= machine_code.WIDE


@pytest.mark.exhaustive
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(op, dtype, columns=width, options=("bias", "dropout"))
        for dtype in (torch.bfloat16, torch.float32, torch.float64)
        for width in (32, 64, 128, 256)
        for op in inspection.ATTENTION
    ],
    ids=lambda scenario: scenario.name,
)
def test_every_head_width(scenario, target):
    check_blocks(scenario, target, "vector")


@pytest.mark.parametrize(
    ("op", "dtype", "target"),
    [("attention_dkv", torch.float32, "gfx942"), ("attention_dkv", torch.float16, "sm_120")],
    ids=str,
)
def test_the_widest_heads_fit_the_smallest_shared_memories(op, dtype, target):
    check_blocks(Scenario(op, dtype, columns=256), target, "vector")


@pytest.mark.parametrize("target", TARGETS)
def test_a_few_queries_and_the_gradient_of_a_bias(target):
    with as_on_gpu(), launching.recording(target) as launches:
        for dtype, width, bias in (
            (torch.bfloat16, 128, torch.ones(99)),
            (torch.float64, 5, torch.ones(99) > 0),
        ):
            k = torch.empty(2, 2, 99, width, dtype=dtype)
            mm.sparse_attention(k[:, :, :1], k, k, mm.patterns.causal(1, 99), attn_mask=bias)
        k, bias = k.half(), torch.ones(99, requires_grad=True)
        mm.sparse_attention(k, k, k, mm.patterns.full(99), attn_mask=bias).backward(k)
    for launch in (*launches[:4], launches[-2]):
        code = machine_code.read(machine_code.compile_launch(launch, target))
        assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], launch.kernel
        assert target != "sm_90" or code.spills == 0, launch.kernel


@pytest.mark.exhaustive
@pytest.mark.parametrize("index", range(100))
def test_random_blocks(index):
    """Small blocks, odd and unit widths, and rows whose lengths allow no wide access."""
    draw = random.Random(index).choice
    op = BY_BLOCKS[index % len(BY_BLOCKS)]
    if op in inspection.ATTENTION:
        dtype, options = draw(FLOATS), draw([(), ("mask",), ("bias",), ("dropout",)])
    else:
        dtype, options = draw([*FLOATS, torch.int8, torch.int64]), draw([(), ("ragged",), ("long-rows",)])
    width = 1 if op == "planned_spmv" else draw([1, 5, 16, 24, 80, 200])
    scenario = Scenario(op, dtype, "", width, options, draw([16, 32, 64]))
    check_blocks(scenario, draw(TARGETS), draw(["mmu", *UNITS]))


@pytest.mark.parametrize(
    ("s", "target"),
    [
        pytest.param(16, "sm_80", marks=pytest.mark.exhaustive),
        pytest.param(64, "gfx942", marks=pytest.mark.exhaustive),
        (128, "sm_120"),
    ],
)
@pytest.mark.parametrize(
    "scenario",
    [Scenario("segmented_sum", torch.float32, "offsets"), Scenario("scan", torch.int16)],
    ids=lambda s: s.name,
)
def test_other_tile_sizes(scenario, s, target):
    check_code(scenario, target, "mmu", s)


@pytest.mark.parametrize("target", [pytest.param("sm_90", marks=pytest.mark.exhaustive), "sm_120"])
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("op", ["segmented_scan", "segmented_sum"])
def test_a_single_element(op, unit, target):
    """Triton turns an argument of 1 into a constant, and one chunk needs no carries."""
    check_code(Scenario(op, torch.float32, "offsets", n=1), target, unit, s=32)


@pytest.mark.parametrize(
    ("dtype", "n", "target", "s"), [(torch.float16, 1025, "sm_90", 32), (torch.float32, 15, "sm_80", 64)]
)
def test_sums_of_one_strip_by_flags(dtype, n, target, s):
    """These once met a fault in Triton's choice of layouts."""
    check_code(Scenario("segmented_sum", dtype, "flags", columns=16, n=n), target, "mmu", s)


@pytest.mark.parametrize("target", ["sm_90"])
def test_a_16_bit_gather_before_an_fp64_product(target):
    check_code(Scenario("spmv", torch.bfloat16), target, "mmu")


@pytest.mark.parametrize("target", ["sm_80"])
@pytest.mark.parametrize("op", inspection.ATTENTION)
def test_a_mask_of_bools_before_an_fp64_product(op, target):
    check_blocks(Scenario(op, torch.float64, columns=16, options=("mask",)), target, "vector")


def _takes(op, options, dtype):
    if "softmax" in op or "backward" in op or {*options} & {"mean", "logsumexp"}:
        return dtype.is_floating_point
    return not (dtype.is_complex and {*options} & {"prod", "max", "argmin"})


_VARIANTS = [
    *(("scan", "", options) for options in [(), ("exclusive", "reverse")]),
    *(
        ("segmented_scan", kind, options)
        for kind in ("flags", "sequence-flags", "offsets", "ids")
        for options in [(), ("exclusive", "reverse")]
    ),
    *(("segmented_sum", kind, ()) for kind in ("flags", "offsets", "ids")),
    *(
        ("segmented_scan", kind, (op, "reverse"))
        for kind in ("sequence-flags", "offsets")
        for op in ("prod", "max")
    ),
    *(("segmented_reduce", "offsets", (name,)) for name in ("mean", "prod", "max", "argmin", "logsumexp")),
    *(("segmented_softmax", kind, options) for kind, options in [("offsets", ()), ("ids", ("log",))]),
    ("segmented_expand", "offsets", ()),
    ("_softmax_backward", "offsets", ("log",)),
    ("_extreme_backward", "offsets", ()),
    *(("linear_recurrence", kind, ("reverse",)) for kind in ("", "sequence-flags", "offsets", "ids")),
    *((op, "", ()) for op in ("spmv", "compress", "diff", "revert")),
]
_SWEEP = [
    Scenario(op, dtype, kind, columns, options, n)
    for (op, kind, options), dtype, columns, n in itertools.product(
        _VARIANTS, DTYPES, (1, 3, 24, 64), (100, 300, 100_001)
    )
    if (op != "spmv" or columns == 1) and _takes(op, options, dtype)
]


@pytest.mark.exhaustive
@pytest.mark.parametrize("index", range(1000))
def test_a_random_variant(index):
    draw = random.Random(index).choice
    check_code(
        draw(_SWEEP),
        draw(TARGETS),
        *draw([("vector", None), ("mmu", None), ("mmu", draw([16, 32, 64, 128]))]),
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("index", range(60))
def test_every_launch_of_a_random_pipeline(index):
    """Pipelines hand the steps strided and unaligned views, which compile apart from whole tensors."""
    draw = random.Random(index).choice
    n, target = draw([100, 20_001]), TARGETS[index % len(TARGETS)]
    x, marks = torch.empty(n, dtype=draw(DTYPES)), torch.empty(n, dtype=torch.bool)
    col, crow = torch.empty(n, dtype=draw([torch.int32, torch.int64])), torch.empty(n // 2, dtype=torch.int32)
    pipeline = draw(
        [
            partial(mm.paper.sscr, x, marks),
            partial(mm.paper.block_segmented_scan, x, marks, variant=draw(["circuit", "simple", "vector"])),
            partial(torch.ops.mmvram.paper_spmv, crow, col, x, x),
        ]
    )
    with as_on_gpu(), launching.recording(target) as launches:
        pipeline(unit=draw(["mmu", "mmu", "vector"]), s=draw([16, 32, 64, 128]))
    for launch in launches:
        code = machine_code.read(machine_code.compile_launch(launch, target))
        assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], launch.kernel
        assert bool(code.whole.tensor_instructions) == bool(launch.arguments[-1].s), launch.kernel


@pytest.mark.parametrize(
    ("scenario", "on_tensor_cores"),
    [
        (Scenario("scan", torch.float16), False),
        (Scenario("scan", torch.float16, columns=64), True),
        (Scenario("scan", torch.int8), True),
        (Scenario("compress", torch.float32), False),
        (Scenario("segmented_sum", torch.bfloat16, "offsets", columns=64), False),
        (Scenario("scan", torch.float32), False),
        (Scenario("segmented_scan", torch.float16, "flags"), False),
        (Scenario("spmv", torch.float32), False),
        (Scenario("planned_spmv", torch.float32), False),
        (Scenario("planned_spmv", torch.float16), True),
        (Scenario("spmm", torch.float32, columns=64), True),
        (Scenario("sddmm", torch.float32, columns=64), True),
        (Scenario("attention_dkv", torch.float32, columns=64), True),
    ],
)
def test_what_auto_chooses(scenario, on_tensor_cores):
    def multiplies(target):
        return any(launch.arguments[-1].s for launch in inspection.launches(scenario, target, "auto"))

    assert multiplies("sm_90") == on_tensor_cores
    assert not multiplies("sm_75")


@pytest.mark.parametrize("target", TARGETS)
def test_gathered_and_weighted_rows(target):
    x, weights = torch.empty(1001, 64, dtype=torch.bfloat16), torch.empty(1001, dtype=torch.bfloat16)
    gather, offsets = torch.empty(1001, dtype=torch.int32), torch.empty(101, dtype=torch.int32)
    with as_on_gpu(), launching.recording(target) as launches:
        mm.segmented_sum(x, offsets=offsets, gather=gather, weights=weights)
        mm.segmented_expand(x, offsets=offsets, weights=weights)
        mm.segmented_expand(x, index=gather, weights=weights)
        mm.segmented_dot(x, x[:100], offsets=offsets, gather=gather)
    names = {launch.kernel.fn.__name__ for launch in launches}
    assert names >= {"reduce_kernel", "expand_kernel", "gather_kernel", "dot_kernel"}
    for launch in launches:
        code = machine_code.read(machine_code.compile_launch(launch, target))
        assert code.spills == 0
        assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target]


@pytest.mark.parametrize("target", TARGETS)
def test_a_single_pass_polls_in_one_place_and_past_the_cache(target):
    """What `single_pass` needs of the compiler. It must not copy the poll, or let threads share a word."""
    (launch,) = inspection.launches(
        Scenario("scan", torch.float32, options=("single-pass",)), target, "vector"
    )
    compiled = machine_code.compile_launch(launch, target)
    code, text = machine_code.read(compiled), machine_code.listing(compiled)
    (words,) = re.findall(r"load .*(?:odifier = cv|isVolatile = true).*tensor<(\d+)x", compiled.asm["ttgir"])
    assert int(words) >= code.threads
    assert code.spills == 0
    if target.startswith("sm_"):
        polled_bits = sum(map(int, re.findall(r"LDG\.E\.(\d+)\.STRONG", text)))
        assert polled_bits * code.threads == 64 * int(words)
        assert re.search(r"(ATOM|RED)G?\.E\.OR\.64\.STRONG\.GPU", text)
    else:
        assert re.search(r"_load_dwordx2 .* sc0 sc1", text)
        assert "atomic_or_x2" in text


@pytest.mark.parametrize("op", ["spmm", "sddmm"], ids=lambda op: f"{op}-sm_90")
def test_tile_products_do_not_wait_for_each_other(op):
    check, product = inspection.launches(Scenario(op, torch.float32, columns=64), "sm_90", "mmu")
    assert "__assertfail" in machine_code.compile_launch(check, "sm_90").asm["ptx"]
    text = machine_code.listing(machine_code.compile_launch(product, "sm_90"))
    assert 0 < text.count("WARPGROUP.DEPBAR") <= text.count("HGMMA") / 2
