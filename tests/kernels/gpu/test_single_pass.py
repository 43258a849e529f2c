"""The single-pass scan gives the same bits however its programs interleave, and none waits for long."""

import collections
import random
import threading

import numpy as np
import pytest
import torch

from support import Backend, bits, flags, segments, values

pytest.importorskip("triton")
from mmvram_kernels.gpu.debug import interpreter
from mmvram_kernels.gpu.runtime import heuristics
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.scan import single_pass

ROWS = 32


@pytest.fixture
def boards(monkeypatch):
    """Shrinks the tiles and the tree, so that nine tiles use every level. Gives each call's board."""
    made, new_board, of_size = [], single_pass.new_board, heuristics.Configs.of_size

    def small(configs, *sizes):
        config = of_size(configs, *sizes)
        return (
            config
            if configs.family == "carry"
            else Config(ROWS, 1, 1, min(config.s, 16), single_pass=True, monotone=config.monotone).combining(
                configs.operator
            )
        )

    monkeypatch.setattr(single_pass, "FAN_BITS", 1)
    monkeypatch.setattr(single_pass, "new_board", lambda *shape: made.append(new_board(*shape)) or made[-1])
    monkeypatch.setattr(heuristics.Configs, "of_size", small)
    return made


@pytest.fixture
def vector(monkeypatch):
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    return Backend("interpreter", "cpu", "vector")


class Adversary:
    """Runs each program in a thread, one at a time, and may switch at every access to the board.

    A poll sees its own program's words, and each of the others with probability `visibility`: so it meets
    stale words, half-posted nodes, and parents ahead of their children.
    """

    def __init__(self, boards, pick, visibility, seed=0):
        self.boards, self.pick, self.visibility = boards, pick, visibility
        self.random = random.Random(seed)
        self.posted, self.own = {}, collections.defaultdict(set)
        self.polls = collections.Counter()

    def run_programs(self, run_one, count):
        self.turns, self.paused = [threading.Semaphore(0) for _ in range(count)], threading.Semaphore(0)
        alive, faults = list(range(count)), []

        def run(program):
            self.turns[program].acquire()
            try:
                with np.errstate(all="ignore"):
                    run_one(program)
            except BaseException as fault:
                faults.append(fault)
            alive.remove(program)
            self.paused.release()

        for program in range(count):
            threading.Thread(target=run, args=(program,), daemon=True).start()
        while alive:
            self.turns[self.pick(self, alive)].release()
            self.paused.acquire()
            self.collect()
        if faults:
            raise faults[0]

    def collect(self):
        for place, word in enumerate(self.boards[-1].flatten().tolist()):
            assert word == 0 or self.posted.setdefault(place, word) == word, "two posts of a word differ"

    def observe(self, access):
        board = self.boards[-1].view(-1)
        places = [(int(address) - board.data_ptr()) // 8 for address in access.addresses]
        if not 0 <= places[0] < len(board):
            return
        self.paused.release()
        self.turns[access.program].acquire()
        if access.writes:
            self.own[access.program].update(places)
            return
        self.polls[access.program] += 1
        assert self.polls[access.program] <= 4 * len(board), "a program is waiting"
        for place in places:
            seen = place in self.own[access.program] or self.random.random() < self.visibility
            board[place] = self.posted.get(place, 0) if seen else 0


ADVERSARIES = {
    "random": (lambda self, alive: self.random.choice(alive), 1),
    "random, stale": (lambda self, alive: self.random.choice(alive), 0.7),
    "last first": (lambda self, alive: alive[-1], 1),
    "lockstep": (lambda self, alive: min(reversed(alive), key=self.polls.__getitem__), 1),
    "first one stalls": (lambda self, alive: alive[1 % len(alive)], 1),
    "nothing arrives": (lambda self, alive: alive[0], 0),
}


def against(monkeypatch, adversary, call):
    with monkeypatch.context() as patch:
        patch.setattr(interpreter, "run_programs", adversary.run_programs)
        patch.setattr(interpreter, "observer", adversary.observe)
        return bits(call())


def uneven(n):
    """Any other order of addition rounds differently, even in the carries' fp64."""
    return values(n, torch.float64) * 10 ** (6 * torch.rand(n))


@pytest.mark.parametrize("name", ADVERSARIES)
def test_no_interleaving_changes_a_bit(vector, boards, monkeypatch, name):
    n = ROWS * 9 - 3
    x, heads = uneven(n), torch.isin(torch.arange(n), torch.tensor([ROWS + 5, 6 * ROWS]))
    op, described = ("segmented_scan", {"flags": heads}) if "random" in name else ("scan", {})
    in_order = bits(vector.check(op, x, **described))
    adversary = Adversary(boards, *ADVERSARIES[name])
    assert against(monkeypatch, adversary, lambda: vector(op, x, **described)) == in_order
    assert len(adversary.polls) == 8  # all but the first, which needs nothing


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(100))
def test_random_interleavings(vector, boards, monkeypatch, seed):
    torch.manual_seed(seed)
    n = random.Random(seed).randint(ROWS + 1, ROWS * 16)
    x, options = uneven(n), {"flags": flags(n, 30 * (1 + seed % 9)), "reverse": seed % 2 == 0}
    in_order = bits(vector.check("segmented_scan", x, **options))
    adversary = Adversary(boards, ADVERSARIES["random"][0], (1 + seed % 5) / 5, seed)
    assert against(monkeypatch, adversary, lambda: vector("segmented_scan", x, **options)) == in_order


@pytest.mark.parametrize(
    ("kind", "dtype", "inner", "options"),
    [
        (None, torch.int64, (), {"reverse": True}),
        (None, torch.int8, (2,), {"out_dtype": torch.int32, "exclusive": True}),
        ("flags", torch.float16, (), {"reverse": True, "exclusive": True}),
        ("offsets", torch.float32, (), {}),
        ("offsets", torch.int32, (), {"reverse": True}),
        ("ids", torch.float32, (), {}),
    ],
    ids=str,
)
def test_against_the_oracle(mmu, boards, kind, dtype, inner, options):
    if mmu.name != "interpreter":
        pytest.skip("the shrunken tree is for the interpreter; `mmvram check` runs the real one")
    n = ROWS * 5 + 7
    x = values((n, *inner), dtype)
    if dtype == torch.float32:
        x[40], x[100] = torch.inf, torch.nan
    mmu.check("segmented_scan" if kind else "scan", x, **segments(kind, n, 50) if kind else {}, **options)
    assert boards


def test_too_many_tiles_for_the_tree_take_two_passes(vector, boards):
    vector.check("scan", values(ROWS * 16 + 1))
    assert not boards
