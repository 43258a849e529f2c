"""The paper's algorithms on the MMV-RAM, against plain loops and against their bounds."""

import itertools
import math
import random
from functools import partial

import numpy as np
import pytest

from mmvram_torch import model
from mmvram_torch.model import catalog, run

SEGMENTED_SCANS = ["sscr", "segscan", "segscan-simple", "segscan-vector", "vector-segscan"]
SPMVS = [model.spmv, model.spmv_appendix]


def segmented_scan(x, flags):
    sums = []
    for value, flag in zip(x, flags, strict=True):
        sums.append(value if flag or not sums else sums[-1] + value)
    return sums


def segmented_sum(x, flags):
    return [total for total, ends in zip(segmented_scan(x, flags), [*flags[1:], 1], strict=False) if ends]


def spmv(row, col, val, x):
    return [sum(val[k] * x[col[k]] for k in range(*ends)) for ends in itertools.pairwise(row)]


def check_every_program(x, flags, s):
    def output(name, *inputs):
        return run(catalog.find(name).program, *inputs, s=s).output

    for name in SEGMENTED_SCANS:
        assert output(name, x, flags) == segmented_scan(x, flags), (name, x, flags)
    assert output("scd", x, flags) == segmented_sum(x, flags)
    assert output("compress", x, flags) == list(itertools.compress(x, flags))
    assert output("scan", x) == output("vector-scan", x) == list(itertools.accumulate(x))
    assert output("diff", x) == [b - a for a, b in itertools.pairwise([0, *x])]


@pytest.mark.parametrize("s", [2, 3, 4, 8])
@pytest.mark.parametrize(
    "lengths", [range(7), pytest.param(range(7, 11), marks=pytest.mark.exhaustive)], ids=["short", "long"]
)
def test_every_flag_pattern(lengths, s):
    for n in lengths:
        x = [(-3) ** (i + 1) for i in range(n)]  # no two subsets have the same sum
        for flags in itertools.product((0, 1), repeat=n):
            check_every_program(x, flags, s)


@pytest.mark.parametrize("seed", range(40))
def test_random_cases(seed):
    rng = random.Random(seed)
    s, n, largest = rng.choice([2, 3, 5, 16, 128]), rng.randint(7, 300), 2 ** rng.choice([0, 6, 31, 62, 100])
    density = rng.choice([0, 0.02, 0.3, 1])
    x, y = ([rng.randint(-largest, largest) for _ in range(n)] for _ in "xy")
    flags = [int(rng.random() < density) for _ in range(n)]
    check_every_program(x, flags, s)

    longest = max(segmented_scan([1] * n, flags))
    assert run(model.seg_scan, x, flags, s=s, longest=longest).output == segmented_scan(x, flags)
    x, y = x[:40], y[:40]
    assert run(model.integer_product, x[0], y[0], s=s).output == [x[0] * y[0]]
    assert run(model.elementwise_product, x, y, s=s).output == [a * b for a, b in zip(x, y, strict=True)]

    rows, inner, columns = (rng.randint(1, 5) for _ in range(3))
    a, b = ([rng.choices(x, k=j) for _ in range(i)] for i, j in ((rows, inner), (inner, columns)))
    product = [[sum(a[i][k] * b[k][j] for k in range(inner)) for j in range(columns)] for i in range(rows)]
    assert run(model.matrix_product, a, b, s=s).output == product

    row = [0, *sorted(rng.choices(range(len(y) + 1), k=25)), len(y)]
    col = rng.choices(range(len(x)), k=len(y))
    for program in SPMVS:
        assert run(program, row, col, y, x, s=s).output == spmv(row, col, y, x)


def test_every_small_product():
    for a, b in itertools.product(range(-8, 9), repeat=2):
        assert run(model.integer_product, a, b, s=2).output == [a * b]


@pytest.mark.parametrize("program", SPMVS)
def test_every_pattern_of_empty_rows(program):
    for lengths in itertools.chain(*(itertools.product(range(3), repeat=rows) for rows in range(5))):
        row = [0, *itertools.accumulate(lengths)]
        inputs = row, [k % 3 for k in range(row[-1])], [(-2) ** k for k in range(row[-1])], [3, -5, 7]
        assert run(program, *inputs, s=2).output == spmv(*inputs)


def test_empty_products():
    assert run(model.elementwise_product, [], [], s=2).output == []
    for rows, inner, columns in itertools.product((0, 2), repeat=3):
        a, b = np.ones((rows, inner), int), np.ones((inner, columns), int)
        assert run(model.matrix_product, a, b, s=2).output == (a @ b).tolist()


@pytest.mark.parametrize(
    ("program", "s", "inputs", "right"),
    [
        (model.scd, 2, ([1, 2], [1, 0]), [3]),
        (model.sscr, 2, ([1], [1]), [1]),
        (model.seg_scan, 2, ([1, 2, 3], [1, 0, 0]), [1, 3, 6]),
        (model.block_seg_scan, 2, ([1, 2], [1, 1]), [1, 2]),
        (partial(model.block_seg_scan, variant="simple"), 3, ([1, 2, 3], [0, 1, 1]), [1, 2, 3]),
        (partial(model.block_seg_scan, variant="vector"), 3, ([1, 2], [1, 1]), [1, 2]),
        (partial(model.integer_product, bound=3), 2, (1, 1), [1]),
        (model.matrix_product, 2, ([[1, 2], [3, 4]], [[1, 0], [0, 1]]), [[1, 2], [3, 4]]),
        *((program, 2, ([0, 0, 1], [0], [1], [1]), [0, 1]) for program in SPMVS),
        *((program, 2, ([0, 0], [], [], [1]), [0]) for program in SPMVS),
    ],
)
def test_inputs_that_the_printed_listings_get_wrong(program, s, inputs, right):
    assert run(program, *inputs, s=s).output == right


def levels(n, s):
    return next(k for k in itertools.count(1) if s**k >= n)


@pytest.mark.parametrize("s", [2, 3, 16, 128])
def test_steps_grow_as_log_s_n(s):
    for n in (2, s, s + 1, s * s, s * s + 1, 5000):
        k, rounds = levels(n, s), levels(s, 2)
        cost = partial(catalog.cost_of, n=n, s=s)
        assert (cost("scan").steps, cost("scan").mmu.steps) == (4 * k - 3, 2 * k - 1)
        assert (cost("segscan").steps, cost("segscan").mmu.steps) == (17 * k - 14, 4 * k - 2)
        assert cost("segscan-simple").steps == 17 * k - 14 + k * (rounds + 7)
        assert cost("segscan-vector").steps == 17 * k - 14 + k * (6 * rounds + 3)
        assert [cost(name).steps for name in ("compress", "scd", "sscr")] == [4 * k, 8 * k + 2, 12 * k - 2]
        assert (cost("diff").steps, cost("revert").steps) == (5, 4)
        for name, steps in (("vector-scan", levels(n, 2)), ("vector-segscan", 3 * levels(n, 2))):
            assert (cost(name).steps, cost(name).mmu.steps) == (steps, 0)


@pytest.mark.parametrize("s", [2, 4, 16])
def test_steps_of_products_grow_as_log_s_b_whatever_n(s):
    for bits in (2, 5, 16, 17, 70):
        k, largest = levels(bits, s), 2**bits - 1
        assert run(model.integer_product, largest, -largest, s=s).cost.steps == 4 * k + 6
        for n in (s * s, 1000):
            factors = [largest] * n
            assert run(model.elementwise_product, factors, factors, s=s).cost.steps == 17 * k + 4


@pytest.mark.parametrize("s", [2, 16])
def test_steps_of_matrix_products_grow_as_log_s_nb(s):
    mult = 17 * levels(7, s) + 4  # the values have seven bits
    for n in (5, 17):
        assert catalog.cost_of("matrix-product", n, s).steps == mult + 17 * levels(n, s) - 3
    for stored in (100, 5000):
        assert catalog.cost_of("spmv-appendix", stored, s).steps == mult + 4 * levels(stored, s) + 4
        assert catalog.cost_of("spmv", stored, s).steps <= mult + 12 * levels(stored, s) + 7


@pytest.mark.parametrize(
    ("name", "power"),
    [(name, 1) for name in ("scan", "segscan", "segscan-simple", "segscan-vector", "elementwise-product")]
    + [("scd", 2), ("sscr", 2)],
)
def test_how_work_grows(name, power):
    algorithm, generator = catalog.find(name), np.random.default_rng(0)
    small, large = (
        run(algorithm.program, *algorithm.sample(generator, n), s=4, word_bits=32).cost.work
        for n in (1 << 15, 1 << 17)
    )
    assert math.log(large / small, 4) == pytest.approx(power, abs=0.02)


@pytest.mark.parametrize("name", ["scan", "scd", *SEGMENTED_SCANS])
@pytest.mark.parametrize(("n", "largest"), [(10, 1), (1000, 1000), (300, 2**80)])
def test_words_of_log_nm_bits_suffice(name, n, largest):
    algorithm, bits = catalog.find(name), (n * largest).bit_length() + 1
    for sign in (1, -1):
        inputs = ([sign * largest] * n, [0] * n)[: len(algorithm.example)]
        assert run(algorithm.program, *inputs, s=3, word_bits=bits).output[-1] == sign * n * largest
    with pytest.raises(model.WordOverflowError):
        run(algorithm.program, *inputs, s=3, word_bits=bits - 1)


def test_products_need_words_of_log_nm_squared_bits():
    n, largest = 6, 1000
    bits, square = (n * n * largest**2).bit_length() + 1, np.full((n, n), largest)
    assert run(model.matrix_product, square, -square, s=4, word_bits=bits).output[0][0] == -n * largest**2
    arrays = range(0, n * n + 1, n), list(range(n)) * n, square.ravel(), square[0]
    for program in SPMVS:
        assert run(program, *arrays, s=4, word_bits=bits).output == [n * largest**2] * n


@pytest.mark.parametrize("name", ["sscr", "segscan"])
def test_a_million_elements(name):
    x, flags = catalog.find(name).sample(np.random.default_rng(0), 10**6)
    assert run(catalog.find(name).program, x, flags, s=128).output == segmented_scan(x.tolist(), flags)
