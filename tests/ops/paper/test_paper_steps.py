"""The paper's single steps on the real kernels, against their definitions in Python integers."""

import itertools

import pytest
import torch

import mmvram_torch as mm
from mmvram_torch import reference
from mmvram_torch.dispatch.backends import as_on_gpu
from support import DTYPES, bits, flags, values, whole_numbers

T = torch.tensor
PRODUCTS = {
    "tile_scan": lambda block: list(itertools.accumulate(block)),
    "tile_diff": lambda block: [b - a for a, b in itertools.pairwise([0, *block])],
    "carry_add": lambda block: [block[0], *(block[0] + value for value in block[1:])],
}
VARIANTS = ["circuit", "simple", "vector"]


def by_blocks(function, s, *tensors):
    blocks = zip(*(tensor.split(s) for tensor in tensors), strict=True)
    return [value for block in blocks for value in function(*(part.tolist() for part in block))]


def assert_exact(result, expected):
    """Integers wrap as the result's type does."""
    if not (result.is_floating_point() or result.is_complex()):
        expected = T([(value + 2**63) % 2**64 - 2**63 for value in expected]).to(result.dtype).tolist()
    assert result.tolist() == expected


def block_scan_of(marks, s):
    return T(by_blocks(PRODUCTS["tile_scan"], s, marks.long()))


@pytest.mark.parametrize("step", PRODUCTS)
@pytest.mark.parametrize(("dtype", "s"), list(zip(DTYPES, itertools.cycle([128, 16, 32, 64, 128]))))
def test_products(backend, step, dtype, s):
    x = whole_numbers(backend.size(300, 9001), dtype, largest=1)
    assert_exact(backend.paper(step, x, s), by_blocks(PRODUCTS[step], s, x))


@pytest.mark.parametrize("step", PRODUCTS)
def test_products_keep_every_bit_of_fp32(backend, step):
    x = torch.randint(-(2**23), 2**23, (5000,)).float()
    x[1::2] = (-x[::2]).roll(1) if step == "tile_diff" else 3 - x[::2]
    expected = by_blocks(PRODUCTS[step], 128, x)
    errors = (backend.paper(step, x).cpu().double() - T(expected, dtype=torch.float64)).abs()
    assert errors.max() <= (4 if step == "tile_scan" else 0)


@pytest.mark.parametrize(
    ("dtype", "summed", "kept"),
    [
        (torch.float16, torch.float32, torch.float32),
        (torch.int8, torch.int32, torch.int32),
        (torch.bool, torch.int64, torch.int64),
        (torch.int32, torch.int64, torch.int32),
        (torch.bfloat16, torch.bfloat16, torch.bfloat16),
    ],
)
def test_result_types(dtype, summed, kept):
    x = torch.ones(3, dtype=dtype)
    assert mm.paper.tile_scan(x).dtype == mm.paper.scan(x).dtype == summed
    assert mm.paper.csr_gather(x, T([0, 1, 2]), x).dtype == summed
    assert mm.paper.tile_diff(x).dtype == mm.paper.carry_add(x).dtype == mm.paper.diff(x).dtype == kept


@pytest.mark.parametrize("step", PRODUCTS)
def test_a_wider_result_does_not_wrap(backend, step):
    x = values(70, torch.int32)
    assert backend.paper(step, x, 32, out_dtype=torch.int64).tolist() == by_blocks(PRODUCTS[step], 32, x)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("dtype", "s"), [(torch.int64, 16), (torch.float32, 128), (torch.int8, 32)])
def test_revspec(either_backend, variant, dtype, s):
    n = 2100 if s == 32 else 4 * s + 3
    x, marks = whole_numbers(n, dtype), flags(n, 6)
    marks[:s], marks[s : 2 * s], marks[2 * s], marks[2 * s + 1 : 3 * s] = False, True, True, False
    x_bar = mm.paper.tile_scan(x, s, out_dtype=dtype)
    result = either_backend.paper("revspec", x_bar, block_scan_of(marks, s), s, variant=variant)
    restarts = marks | (torch.arange(n) % s == 0)
    assert reference.mismatch(result, reference.segmented_scan(x, flags=restarts)) is None


@pytest.mark.parametrize("variant", VARIANTS)
def test_revspec_on_every_flag_pattern_at_both_ends_of_a_block(either_backend, variant):
    patterns = T(list(itertools.product((0, 1), repeat=7)))
    marks = torch.cat([patterns[:, :4], torch.zeros(128, 9, dtype=torch.int64), patterns[:, 4:]], 1)
    x = torch.randint(1, 1000, marks.shape)
    result = either_backend.paper(
        "revspec", x.cumsum(1).flatten(), marks.cumsum(1).flatten(), 16, variant=variant
    )
    assert reference.mismatch(result.view(128, 16), reference.segmented_scan(x, flags=marks, dim=1)) is None


@pytest.mark.parametrize("dtype", [torch.int8, torch.int64, torch.float16, torch.complex64])
@pytest.mark.parametrize("n", [1, 16, 17, 9000])
def test_diff_fix(either_backend, dtype, n):
    x = whole_numbers(n, dtype)
    differences = mm.paper.tile_diff(x, 16)
    assert_exact(either_backend.paper("diff_fix", differences, x, 16), PRODUCTS["tile_diff"](x.tolist()))


@pytest.mark.parametrize(("dtype", "s"), [(torch.int32, 16), (torch.float64, 128), (torch.bfloat16, 64)])
def test_update_first_segment(either_backend, dtype, s):
    def updated(block, heads):
        return [value + block[0] * (i > 0 and not any(heads[1 : i + 1])) for i, value in enumerate(block)]

    z, marks = whole_numbers(4200, dtype), flags(4200, s) * 256
    assert_exact(either_backend.paper("update_first_segment", z, marks, s), by_blocks(updated, s, z, marks))


@pytest.mark.parametrize("mean_gap", [1, 3, 300, 10**9])
@pytest.mark.parametrize("size", [None, 0, 5, 5000])
def test_compress_gather(either_backend, mean_gap, size):
    x, mask = values(4200), flags(4200, mean_gap)
    x[::7] = torch.nan
    mask_hat = mask.cumsum(0, dtype=torch.int32 if size else torch.int64)
    result = either_backend.paper("compress_gather", x, mask_hat, size=size)
    assert reference.mismatch(result, reference.compress(x, mask, size=size)) is None


@pytest.mark.parametrize(
    ("stored", "entries"),
    [(torch.int8, torch.int8), (torch.float16, torch.float32), (torch.complex64, torch.float32)],
)
def test_csr_gather(either_backend, stored, entries):
    A, x, col = whole_numbers(4200, stored), whole_numbers(50, entries), torch.randint(50, (4200,))
    expected = [a * b for a, b in zip(A.tolist(), x[col].tolist(), strict=True)]
    assert_exact(either_backend.paper("csr_gather", A, col, x), expected)


@pytest.mark.parametrize("rows", [1, 2048, 4200])
def test_gather_spmv(either_backend, rows):
    lengths = torch.randint(3, (rows,))
    lengths[:3] = 0
    lengths[-1] = 2
    crow = torch.cat([T([0]), lengths.cumsum(0)]).int()
    z_hat = values(int(crow[-1]))
    expected = torch.cat([T([0.0]), z_hat])[crow[1:]]
    assert bits(either_backend.paper("gather_spmv", z_hat, crow)) == bits(expected)


def test_steps_on_nothing(either_backend):
    nothing, no_marks = torch.ones(0, 2), T([], dtype=torch.int64)
    calls = [
        *((step, nothing) for step in PRODUCTS),
        *((step, nothing, no_marks) for step in ("revspec", "update_first_segment", "compress_gather")),
        ("diff_fix", nothing, nothing),
        ("gather_spmv", nothing, T([0])),
    ]
    assert {either_backend.paper(*call).shape for call in calls} == {(0, 2)}
    assert either_backend.paper("gather_spmv", nothing, T([0, 0])).tolist() == [[0, 0]]
    assert either_backend.paper("csr_gather", torch.ones(0), no_marks, torch.ones(0)).shape == (0,)


X, MARKS = torch.ones(4), T([1, 0, 1, 0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p.tile_scan([1]), TypeError, "x must be a tensor, got list"),
        (lambda p: p.tile_scan(X, 4), ValueError, r"s must be one of \(16, 32, 64, 128\)"),
        (lambda p: p.tile_diff(X, unit="cube"), ValueError, "unit must be one of"),
        (lambda p: p.carry_add(X[0]), ValueError, "x must have at least one dimension"),
        (lambda p: p.tile_scan(X, out_dtype=torch.int32), TypeError, "out_dtype must be able to hold"),
        (lambda p: p.revspec(X, X), TypeError, "f_bar must be bool, uint8 or a signed integer"),
        (lambda p: p.revspec(X, MARKS, variant="fast"), ValueError, "variant must be one of .* 'fast'"),
        (lambda p: p.diff_fix(X, X[1:]), ValueError, r"x must have shape \(4,\)"),
        (lambda p: p.diff_fix(MARKS, X), TypeError, "differences must be able to hold x's torch.float32"),
        (lambda p: p.update_first_segment(X, MARKS[1:]), ValueError, "flags must have 4 entries, like z"),
        (lambda p: p.compress_gather(X, MARKS, size=-1), ValueError, "size must not be negative"),
        (lambda p: p.csr_gather(X, MARKS[1:], X), ValueError, "values must have 3 entries"),
        (lambda p: p.gather_spmv(X, MARKS[:0]), ValueError, "crow must have one entry more"),
        (lambda p: p.scd(X, None), TypeError, "flags must be a tensor, got None"),
        (lambda p: p.sscr(X, X), TypeError, "flags must be bool or an integer"),
        (lambda p: p.sscr(X, MARKS.to("meta")), ValueError, "flags must be on the same device"),
        (lambda p: p.block_segmented_scan(X, MARKS, variant=1), TypeError, "variant must be a string"),
        (lambda p: p.spmv(torch.eye(4), X), TypeError, "A must be a sparse tensor"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(mm.paper)


BAD_INDICES = [
    *(
        ("revspec", (X, T(f_bar)), {"variant": variant}, ValueError, r"f_bar must be a scan .* f_bar\[1\] = ")
        for f_bar, variant in zip(
            ([1, 0, 1, 0], [0, 2**32, 2**32, 2**32], [0, 2**62, 0, 1]), VARIANTS, strict=True
        )
    ),
    ("compress_gather", (X, T([2, 2, 3, 3])), {}, ValueError, r"from 0, got mask_hat\[0\] = 2"),
    ("compress_gather", (X, T([-5, -4, 0, 1])), {}, ValueError, r"mask_hat\[0\] = -5"),
    ("compress_gather", (X, T([1, 2, 1, 2])), {"size": 3}, ValueError, r"mask_hat\[2\] = 1"),
    ("compress_gather", (X, T([1, 1, 1, 2**60])), {"size": 3}, ValueError, r"mask_hat\[3\]"),
    ("csr_gather", (X, T([0, 1, 4, 2]), X), {}, IndexError, r"col\[2\] = 4"),
    ("csr_gather", (X, T([0, -1, 3, 2]), X), {}, IndexError, r"col\[1\] = -1"),
    *(
        ("gather_spmv", (X, T(crow)), {}, ValueError, "crow must")
        for crow in ([1, 4], [0, 3], [0, 9, 4], [0, -9, 4], [0, 3, 2, 4], [0, 5])
    ),
    ("spmv", (T([0, 5, 4]), MARKS, X, X), {}, ValueError, "crow must be sorted"),
    ("spmv", (T([0, 4]), MARKS * 4, X, X), {}, IndexError, r"col\[0\] = 4"),
]
BAD_WITHOUT_A_LAUNCH = [
    ("compress_gather", (X, T([1, 1, 1, 2**60])), {}, ValueError, r"mask_hat\[3\]"),
    ("csr_gather", (X, MARKS, X[:0]), {}, IndexError, r"col must be in \[0, 0\)"),
    ("gather_spmv", (X[:0], T([0, 1])), {}, ValueError, "crow must run from 0 to the 0"),
    ("gather_spmv", (X, T([0])), {}, ValueError, "crow must run from 0 to the 4"),
]


@pytest.mark.parametrize(("op", "args", "options", "error", "message"), BAD_INDICES + BAD_WITHOUT_A_LAUNCH)
def test_bad_index_values(op, args, options, error, message):
    with pytest.raises(error, match=message):
        getattr(torch.ops.mmvram, f"paper_{op}")(*args, **options)


@pytest.mark.parametrize(("op", "args", "options"), [case[:3] for case in BAD_INDICES])
def test_triton_kernels_assert_on_bad_indices_and_stay_in_bounds(op, args, options):
    pytest.importorskip("triton")
    from mmvram_kernels.gpu.debug.interpreter import DeviceAssertionError

    with as_on_gpu(), pytest.raises(DeviceAssertionError, match="mmvram: "):
        getattr(torch.ops.mmvram, f"paper_{op}")(*args, **options)
