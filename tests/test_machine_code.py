"""What the launchers' real launches compile to. No GPU is needed."""

import itertools
import random
from functools import partial

import pytest
import torch

import mmvram_torch as mm
from support import DTYPES

pytest.importorskip("triton")
from mmvram_kernels.gpu import machine_code, runtime, tuning
from mmvram_torch import inspection
from mmvram_torch.backends import as_on_gpu
from mmvram_torch.inspection import SCENARIOS, TARGETS, Scenario

# Above every kernel's count, but below that of a layout in which each thread repeats the tile's work.
MOST_INSTRUCTIONS = 10_000
STRIDED = ("paper_diff_fix",)
SHARE_KERNELS = (
    inspection.PRODUCTS,
    ("segmented_expand", "segmented_softmax", "_softmax_backward", "_extreme_backward"),
)
KEEP_THE_SHAPE = (
    *("scan", "segmented_scan", "diff", "revert", "linear_recurrence", *SHARE_KERNELS[1]),
    *(*inspection.PRODUCTS, "paper_revspec", "paper_update_first_segment", "paper_csr_gather"),
)


def _by_default(scenario, target):
    """Every kernel on every target, and every scenario on one."""
    ops = next((group for group in SHARE_KERNELS if scenario.op in group), (scenario.op,))
    return target == "sm_90" or scenario is next(other for other in SCENARIOS if other.op in ops)


def check_code(scenario, target, unit, s=None):
    reports = inspection.inspect(scenario, target, unit, s)
    (main,) = (report for report in reports if report.main)
    for report in reports:
        assert report.code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], report
        assert s is not None or report.code.spills == 0, report
        assert report.main or not report.code.whole.tensor_instructions, report
    operand = torch.bool if scenario.op == "compress" else scenario.dtype.to_real()
    multiplies = unit == "mmu" and scenario.has_units and tuning.has_matrix_unit(target, operand)
    assert bool(main.code.whole.tensor_instructions) == multiplies, main
    assert not multiplies or s is None or main.s == s
    assert s is not None or all(report.code.whole.instructions < MOST_INSTRUCTIONS for report in reports)
    return main


def wide_bytes(accesses, threads):
    return sum(count * bits // 8 * threads for bits, count in accesses.items() if bits >= machine_code.WIDE)


@pytest.mark.parametrize(
    ("scenario", "target", "unit"),
    [
        pytest.param(
            scenario,
            target,
            unit,
            id=f"{scenario.name}-{target}-{unit}",
            marks=[] if _by_default(scenario, target) else pytest.mark.exhaustive,
        )
        for scenario, target in itertools.product(SCENARIOS, TARGETS)
        for unit in (("mmu", "vector") if scenario.has_units else ("vector",))
    ],
)
def test_default_settings(scenario, target, unit):
    main = check_code(scenario, target, unit)
    counts, tile_bytes = main.code.fast_path or main.code.whole, main.tile * scenario.dtype.itemsize
    assert bool(counts.tensor_instructions) == bool(main.code.whole.tensor_instructions)
    if scenario.op in STRIDED or scenario.dtype.is_complex:
        return
    # Wide accesses move a whole tile, at an odd length. A thread with under 16 bytes takes them at once.
    if scenario.op == "segmented_expand":  # which gathers its only input
        pass
    elif tile_bytes // main.code.threads >= 16:
        assert wide_bytes(counts.loads, main.code.threads) >= tile_bytes, main
    else:
        assert 8 * tile_bytes // main.code.threads in counts.loads, main
    if scenario.op in KEEP_THE_SHAPE:
        assert wide_bytes(counts.stores, main.code.threads) >= tile_bytes, main


@pytest.mark.parametrize(("s", "target"), [(16, "sm_80"), (64, "gfx942"), (128, "sm_120")])
@pytest.mark.parametrize(
    "scenario",
    [Scenario("segmented_sum", torch.float32, "offsets"), Scenario("scan", torch.int16)],
    ids=lambda s: s.name,
)
def test_other_tile_sizes(scenario, s, target):
    check_code(scenario, target, "mmu", s)


@pytest.mark.parametrize("unit", ["mmu", "vector"])
@pytest.mark.parametrize("op", ["segmented_scan", "segmented_sum"])
def test_a_single_element(op, unit):
    """Triton turns an argument of 1 into a constant, and one span needs no carries."""
    check_code(Scenario(op, torch.float32, "offsets", n=1), "sm_90", unit, s=32)


def _takes(op, options, dtype):
    if "softmax" in op or "backward" in op or {*options} & {"mean", "logsumexp"}:
        return dtype.is_floating_point
    return not (dtype.is_complex and {*options} & {"prod", "max", "argmin"})


_VARIANTS = [
    *(("scan", "", options) for options in [(), ("exclusive", "reverse")]),
    *(
        ("segmented_scan", kind, options)
        for kind in ("flags", "lane-flags", "offsets", "ids")
        for options in [(), ("exclusive", "reverse")]
    ),
    *(("segmented_sum", kind, ()) for kind in ("flags", "offsets", "ids")),
    *(
        ("segmented_scan", kind, (op, "reverse"))
        for kind in ("lane-flags", "offsets")
        for op in ("prod", "max")
    ),
    *(("segmented_reduce", "offsets", (name,)) for name in ("mean", "prod", "max", "argmin", "logsumexp")),
    *(("segmented_softmax", kind, options) for kind, options in [("offsets", ()), ("ids", ("log",))]),
    ("segmented_expand", "offsets", ()),
    ("_softmax_backward", "offsets", ("log",)),
    ("_extreme_backward", "offsets", ()),
    *(("linear_recurrence", kind, ("reverse",)) for kind in ("", "lane-flags", "offsets", "ids")),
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
    with as_on_gpu(), runtime.recording(target) as launches:
        pipeline(unit=draw(["mmu", "mmu", "vector"]), s=draw([16, 32, 64, 128]))
    for launch in launches:
        code = machine_code.read(machine_code.compile_launch(launch, target))
        assert code.shared_bytes <= machine_code.SHARED_MEMORY_LIMITS[target], launch.kernel
        assert bool(code.whole.tensor_instructions) == bool(launch.arguments[-1].s), launch.kernel


@pytest.mark.parametrize(
    ("scenario", "on_tensor_cores"),
    [
        (Scenario("scan", torch.float16), True),
        (Scenario("scan", torch.int8), True),
        (Scenario("compress", torch.float32), True),
        (Scenario("segmented_sum", torch.bfloat16, "offsets", columns=64), True),
        (Scenario("scan", torch.float32), False),
        (Scenario("segmented_scan", torch.float16, "flags"), False),
        (Scenario("spmv", torch.float32), False),
    ],
)
def test_what_auto_chooses(scenario, on_tensor_cores):
    def multiplies(target):
        return any(launch.arguments[-1].s for launch in inspection.launches(scenario, target, "auto"))

    assert multiplies("sm_90") == on_tensor_cores
    assert not multiplies("sm_75")


def test_a_scan_of_2_to_the_24_takes_three_launches():
    launches = inspection.launches(
        Scenario("segmented_scan", torch.float32, "flags", n=2**24), "sm_90", "auto"
    )
    assert len(launches) == 3
