"""The MMV-RAM's instructions, its accounting, and what it refuses."""

import ast
import doctest
import random

import numpy as np
import pytest
import torch

from mmvram_torch import model
from mmvram_torch.model import Machine, WordOverflowError, run
from support import ROOT

X, Y = [5, -2, 0, 7, 1], [1, -2, 3, 0, 9]
P, Q = [1, 1, 0, 0, 1], [1, 0, 1, 0, 0]
B = 10

# With s = 3: a program, its inputs, its output, and the size of its circuit.
INSTRUCTIONS = {
    "AND": (Machine.and_, (P, Q), [1, 0, 0, 0, 0], 5),
    "OR": (Machine.or_, (P, Q), [1, 1, 1, 0, 1], 5),
    "XOR": (Machine.xor, (P, Q), [0, 1, 1, 0, 1], 5),
    "NOT": (Machine.not_, (P,), [0, 0, 1, 1, 0], 5),
    "MASK": (Machine.mask, (X, P), [5, -2, 0, 0, 1], 5 * B),
    "ISZERO": (Machine.iszero, (X,), [0, 0, 1, 0, 0], 5 * B),
    "ADD": (Machine.add, (X, Y), [6, -4, 3, 7, 10], 5 * B * B),
    "SUB": (Machine.sub, (X, Y), [4, 0, -3, 7, -8], 5 * B * B),
    "LESS": (Machine.less, (X, Y), [0, 0, 1, 0, 1], 5 * B * B),
    "LEQ": (lambda m, x: m.leq(x, 1), (X,), [0, 1, 1, 0, 1], 5 * B * B),
    "EQUAL": (Machine.equal, (X, Y), [0, 1, 0, 0, 0], 5 * B),
    "FILLS": (Machine.fills, (X,), [5, 5, 5, 7, 7], 5 * B),
    "GATHERS": (Machine.gathers, (Y,), [3, 0], 2 * B),
    "SCATTERS": (Machine.scatters, ([300, 8], [*X, 4]), [5, -2, 300, 7, 1, 8], 2 * B),
    "REVSPEC": (Machine.revspec, ([1, 3, 6, 4, 9], [0, 1, 2, 1, 1]), [1, 2, 3, 4, 9], 5 * (3 * B + B * B)),
    "SHIFTL": (lambda m, x: m.shiftl(x, 2), (X,), [0, 7, 1, 0, 0], 5 * B),
    "SHIFTR": (lambda m, x: m.shiftr(x, 1, by_block=True), (X,), [0, 5, -2, 0, 7], 5 * B),
    "GATHER": (Machine.gather, (X, [4, 0]), [1, 5], 2 * 5 * B),
    "SCATTER": (lambda m, x, to: m.scatter(x, to, 3), (X, [3, 0, 0, 1, 0]), [7, 0, 5], 5 * 3 * B),
    "STRIDED": (lambda m, x: m.strided(x, (2, 2), (1, 3)), (X,), [[5, 7], [-2, 1]], 4 * B),
    "PARTIALS": (lambda m, a, b: m.partials(a, b, 3), (-3, 5), [-3, 0, -12], 3 * B),
}


@pytest.mark.parametrize("name", INSTRUCTIONS)
def test_a_vector_instruction(name):
    program, inputs, output, work = INSTRUCTIONS[name]
    result = run(program, *inputs, s=3, word_bits=B)
    assert result.output == output
    assert (result.cost.instructions, result.cost.vcu, result.cost.mmu) == ({name: 1}, (1, work), (0, 0))


@pytest.mark.parametrize(
    ("matrix", "output"), [("U", [5, 3, 3, 7, 8, 8]), ("D", [5, -7, 2, 7, -6, -1]), ("B", [5, 3, 5, 7, 8, 7])]
)
def test_matmul_pads_and_is_charged_by_the_row(matrix, output):
    result = run(lambda m, x: m.matmul(x, getattr(m, matrix)), X, s=3, word_bits=B)
    assert (result.output, result.cost.mmu, result.cost.mmu_rows) == (output, (1, 2 * 9 * B * B), 2)


@pytest.mark.parametrize("matrix_bits", [1, 20, 44, 70])
@pytest.mark.parametrize("bits", [7, 30, 45, 53, 62, 63, 64, 200])
def test_arithmetic_is_exact_at_any_width(bits, matrix_bits):
    draw = random.Random(bits).randint
    x = [-(2**bits), 2**bits - 1, *(draw(-(2**bits), 2**bits - 1) for _ in range(7))]
    matrix = [[draw(-(2**matrix_bits), 2**matrix_bits) for _ in range(3)] for _ in range(3)]
    expected = [sum(x[row + i] * matrix[i][j] for i in range(3)) for row in (0, 3, 6) for j in range(3)]
    assert run(Machine.matmul, x, matrix, s=3).output == expected
    assert run(Machine.add, x, x, s=3).output == [2 * value for value in x]
    assert run(Machine.sub, [0] * 9, x, s=3).output == [-value for value in x]


@pytest.mark.parametrize(
    "values", [[2**63, -1], np.array([2**64 - 1, 0], np.uint64), torch.tensor([True, False]), range(2)]
)
def test_inputs_keep_their_values(values):
    assert run(lambda m, x: x, values, s=2).output == [int(value) for value in values]


def test_cost_counts_what_really_runs():
    def count_down(m, x):
        while m.read(x, 0):
            x = m.sub(x[: len(x) // 2], 1)
        return x

    cost = run(count_down, [2] * 8, s=2).cost
    assert (cost.widest_bits, cost.word_bits) == (3, 3)
    assert (cost.scalar, cost.vcu, cost.steps, cost.work) == ((3, 9), (2, 54), 5, 63)


def test_overflow_raises_exactly_past_the_word_size():
    assert run(model.scan, [100, 27, -127, -128], s=2, word_bits=9).cost.widest_bits == 9
    assert run(model.scan, [100, 27, -127, -1], s=2, word_bits=8).output == [100, 127, 0, -1]
    with pytest.raises(WordOverflowError, match=r"MATMUL\(x, U\) needs 9 bits .* has 8"):
        run(model.scan, [100, 28], s=2, word_bits=8)
    with pytest.raises(WordOverflowError, match="x = input needs 9 bits"):
        run(model.scan, [-129], s=2, word_bits=8)


@pytest.mark.parametrize(
    "peek", [list, bool, sum, np.asarray, reversed, lambda x: x[0], lambda x: x[::2], lambda x: x == 1]
)
def test_a_program_cannot_see_its_data(peek):
    with pytest.raises(TypeError, match="a program can only"):
        run(lambda m, x: peek(x), X, s=2)


def test_nothing_runs_after_the_output_is_read():
    m = Machine(s=2)
    x = m.load(X)
    assert m.halt(x)[0] == X
    with pytest.raises(ValueError, match="halted"):
        m.constant(X)


@pytest.mark.parametrize(
    ("program", "inputs", "options", "error", "message"),
    [
        (model.scan, (X,), {"s": 1}, ValueError, "s must be at least 2, got 1"),
        (model.scan, (X,), {"s": 2.0}, TypeError, "s must be an integer"),
        (model.scan, (X,), {"word_bits": 0}, ValueError, "word_bits must be at least 1"),
        (model.scan, ([1, 2.5],), {}, TypeError, "x must hold integers.* 2.5"),
        (model.scan, (torch.ones(2),), {}, TypeError, "x must hold integers"),
        (model.scan, ([[1], [2, 3]],), {}, TypeError, "rows of one length"),
        (model.scan, ([[[1]]],), {}, ValueError, "at most two dimensions"),
        (model.scd, (X, Y), {}, ValueError, r"scd needs flags in \[0, 1\], got -2 at index 1"),
        (model.sscr, (X, P[1:]), {}, ValueError, "equal lengths, got 5 in x and 4 in flags"),
        (model.seg_scan, (X, P), {"variant": "x"}, ValueError, "variant must be one of"),
        (model.seg_scan, (X, P), {"longest": 2}, ValueError, "has a segment of 3"),
        (model.revert, (X, [1, 1, 2, 3, 4], [3]), {}, IndexError, r"needs f_hat in \[1, 2\]"),
        (model.integer_product, (X, Y), {}, ValueError, "one word each"),
        (model.elementwise_product, (X, Y), {"bound": 7}, ValueError, r"bound=7 needs y in \[-7, 7\]"),
        (lambda m, x: model.elementwise_product(m, x, m.add(x, 1)), (X,), {}, ValueError, "bound must"),
        (model.matrix_product, ([X], [Y]), {}, ValueError, r"got \(1, 5\) and \(1, 5\)"),
        (model.spmv, ([0, 2, 1, 2], [0, 1], [1, 1], X), {}, ValueError, "row must rise from 0 to the 2"),
        (model.spmv_appendix, ([0, 1], [0, 1], [1, 1], X), {}, ValueError, "row must rise"),
        (model.spmv, ([0, 1], [-1], [1], X), {}, IndexError, r"col in \[0, 4\], got -1"),
        (Machine.matmul, (X, [[1, 0, 0, 1]]), {}, ValueError, "to be 2×2"),
        (Machine.and_, (X, P), {}, ValueError, "AND needs x in"),
        (Machine.scatters, ([1], X), {}, ValueError, "each of 3 blocks, got 1"),
        (lambda m, x: m.scatter(x, x, 2), ([2, 2],), {}, ValueError, "got 2 more than once"),
        (lambda m, x: m.strided(x, (2,), (5,)), (X,), {}, IndexError, "reaches index 5"),
        (lambda m, x: m.read(x, 5), (X,), {}, IndexError, "under 5"),
        (lambda m, x: m.read(x, -6), (X,), {}, IndexError, "got -6"),
        (lambda m, x: m.add(x, Y), (X,), {}, TypeError, "ADD takes vectors from the machine"),
        (lambda m, x: model.scan(x, x), (X,), {}, TypeError, "takes a Machine first"),
        (lambda m, x: model.scan(m, Y), (X,), {}, TypeError, "takes vectors from the machine"),
    ],
)
def test_bad_input(program, inputs, options, error, message):
    with pytest.raises(error, match=message):
        run(program, *inputs, **{"s": 2} | options)


@pytest.mark.parametrize(
    ("program", "marked"),
    [(model.seg_scan, [(2, 3, 5, 6, 7), (1,)]), (model.sscr, [(2, 3, 4, 5, 6, 7)])],
)
def test_the_trace_marks_what_was_summed_across_a_segment(program, marked):
    result = run(program, [2, 2, 3, 3, 1, 3, 1, 2], [1, 0, 1, 0, 0, 1, 0, 0], s=4, trace=True)
    assert [row.misspeculated for row in result.trace if row.heads] == marked
    assert [row.step for row in result.trace if row.unit] == list(range(1, result.cost.steps + 1))
    assert result.trace[-1].values == result.output == [2, 4, 3, 6, 7, 3, 4, 6]


def test_the_model_imports_no_kernels():
    for path in (ROOT / "mmvram_torch" / "model").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in (f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names):
                    assert "torch" not in name.replace("mmvram_torch.model", ""), path
                    assert "kernels" not in name, path


def test_docstring_examples():
    assert doctest.testmod(model.running) == (0, 3)
