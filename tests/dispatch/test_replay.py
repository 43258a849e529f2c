"""CPU calls that repeat are replayed from a recipe. That must change nothing but their speed."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import mmvram_torch as mm
from calls import CALLS
from mmvram_kernels.cpu.runtime import pool
from mmvram_torch import reference
from mmvram_torch.dispatch import replay
from support import KINDS, bits, flags, matrix, needs_triton, segments, values

T = torch.tensor


def warm(call):
    for _ in range(4 * replay.SIGHTINGS):
        call()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_replay_gives_the_same_bits_on_new_data(call, monkeypatch):
    warm(partial(call, *call.inputs()))
    inputs = call.inputs()
    replayed = call(*inputs)
    monkeypatch.setattr(replay, "runs_natively", lambda: False)
    assert (replayed.shape, bits(replayed)) == (call(*inputs).shape, bits(call(*inputs)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_common_calls_launch_nothing_from_python(kind, monkeypatch):
    x, marks, given, A = values(1000), flags(1000, 3), segments(kind, 1000, 9), matrix([3] * 50, 1000)
    if kind in ("offsets", "lengths"):
        given = {kind: getattr(mm, f"to_{kind}")(flags=marks)}
    calls = [
        *(partial(op, x, **given) for op in (mm.segmented_scan, mm.segmented_sum, mm.segmented_softmax)),
        *(partial(mm.segmented_reduce, x, name, **given) for name in ("mean", "argmax", "logsumexp")),
        partial(mm.segmented_expand, mm.segmented_sum(x, **given), **given),
        partial(mm.linear_recurrence, 0.9, x, **given),
        partial(mm.linear_recurrence, x, x),
        *(partial(mm.scan, x), partial(mm.diff, x), partial(mm.compress, x, marks), partial(mm.spmv, A, x)),
        partial(mm.spmv, mm.SparseMatrix(A), x),
    ]
    for call in calls:
        warm(call)
    expected = [bits(call()) for call in calls]
    monkeypatch.setattr(pool, "run", None)
    for module in (mm.api, mm.sparse.products, mm.sparse.plan):
        monkeypatch.setattr(module, "_OPS", None)
    assert [bits(call()) for call in calls] == expected
    with torch.inference_mode():
        assert [bits(call()) for call in calls] == expected


@pytest.mark.parametrize("shape", [(200_000,), (9000, 24)])
def test_large_calls_are_replayed_on_threads(shape, monkeypatch):
    def calls(x, offsets, marks):
        return [
            mm.segmented_scan(x, flags=marks, reverse=True),
            mm.segmented_sum(x, offsets=offsets),
            mm.segmented_softmax(x, offsets=offsets),
            mm.linear_recurrence(0.9, x, flags=marks, reverse=True),
        ]

    def inputs():
        cuts = torch.randint(shape[0], (shape[0] // 3,)).sort()[0]
        return values(shape), torch.cat([T([0]), cuts, T([shape[0]])]), flags(shape, 50)

    fresh = inputs()
    expected = list(map(bits, calls(*fresh)))
    for _ in range(replay.SIGHTINGS):
        calls(*inputs())
    monkeypatch.setattr(pool, "run", None)
    assert list(map(bits, calls(*fresh))) == expected


def test_values_that_shape_a_call_may_change(cpu):
    """Descriptors keep their length, while the count of segments and the elements that they cover vary."""
    for _ in range(150):
        x, marks = values((6, 2)), flags(6, 2)
        offsets, ids = (torch.randint(7, (length,)).sort()[0] for length in (3, 6))
        cpu.check("compress", x, marks)
        cpu.check("compress", x, marks, size=3)
        for given in ({"flags": marks}, {"offsets": offsets}, {"ids": ids}, {"lengths": offsets.diff()}):
            cpu.check("segmented_scan", x, reverse=True, **given)
            cpu.check("segmented_sum", x, **given)
            cpu.check("segmented_softmax", x, **given)
            cpu.check("segmented_expand", values(8), **given)


def test_inputs_that_shared_memory_need_not_next_time(cpu):
    both, marks = values(40), flags(32, 2)
    warm(lambda: mm.linear_recurrence(both[:20], both[20:], reverse=True))
    warm(lambda: mm.linear_recurrence(both, both, reverse=True))
    warm(lambda: mm.segmented_scan(marks[16:].view(8, 2), flags=marks[:16].view(8, 2), reverse=True))
    cpu.check("segmented_scan", flags((8, 2), 2), flags=flags((8, 2), 2), reverse=True)
    for n in (20, 40):
        cpu.check("linear_recurrence", values(n), values(n), reverse=True)


def test_numbers_that_are_equal_but_differ_in_type():
    x = T([1, 2])
    warm(lambda: mm.linear_recurrence(1, x))
    assert mm.linear_recurrence(1.0, x).dtype == torch.float32


def test_a_factor_outlives_the_cache_of_constants():
    x = values(11)
    warm(lambda: mm.linear_recurrence(0.5, x))
    for other in range(300):
        mm.linear_recurrence(other / 7, values(3, torch.float32)[::2])
    assert reference.mismatch(mm.linear_recurrence(0.5, x), reference.linear_recurrence(0.5, x)) is None


@pytest.mark.parametrize("offsets", [[0, 5, 3, 8], [0, 3, 5, 9], [-1, 3, 5, 8]])
def test_bad_indices_are_still_named(offsets):
    x = values(8)
    warm(lambda: mm.segmented_softmax(x, offsets=T([0, 3, 5, 8])))
    for _ in range(2 * replay.SIGHTINGS):
        with pytest.raises(ValueError, match="offsets must"):
            mm.segmented_softmax(x, offsets=T(offsets))


def test_whatever_watches_ops_still_sees_them():
    x, seen = values(13), []

    class Dispatches(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **kwargs or {})

    class Functions(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **kwargs or {})

    class Subclass(torch.Tensor):
        pass

    warm(lambda: mm.scan(x))
    for mode in (Dispatches, Functions):
        with mode():
            mm.scan(x)
        assert seen.pop() == torch.ops.mmvram.scan.default
    with torch.profiler.profile() as profiler:
        mm.scan(x)
    assert "mmvram::scan" in {event.name for event in profiler.events()}
    assert "mmvram::scan" in str(torch.jit.trace(lambda x: mm.scan(x), x).graph)
    assert type(mm.scan(x.as_subclass(Subclass))) is Subclass
    assert mm.scan(x.clone().requires_grad_()).requires_grad
    assert mm.scan(x.to("meta")).is_meta
    assert torch.equal(mm.scan(x._neg_view()), -mm.scan(x))
    assert torch.equal(torch.func.jvp(mm.scan, (x,), (x,))[1], mm.scan(x))
    assert torch.equal(torch.func.vmap(mm.scan)(x[None])[0], mm.scan(x))
    with forward_ad.dual_level():
        assert forward_ad.unpack_dual(mm.scan(forward_ad.make_dual(x, x))).tangent is not None
    with pytest.raises(TypeError, match="dim must be an integer"):
        mm.scan(x, False)


def test_out_is_always_written():
    for _ in range(2 * replay.SIGHTINGS):
        x, out = values(13), torch.empty(13)
        assert mm.scan(x, out=out) is out
        assert torch.equal(out, mm.scan(x))


@needs_triton
def test_the_interpreter_is_never_replayed(monkeypatch):
    from mmvram_kernels.gpu.runtime import launch as launching

    warm(lambda: mm.scan(values(5)))
    monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
    with launching.recording("sm_90") as launches:
        mm.scan(values(5))
    assert launches


def test_threads_may_record_and_replay_at_once():
    rows, lengths = values((400, 333)), T([100, 233])
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(partial(mm.segmented_softmax, lengths=lengths), rows))
    expected = reference.segmented_softmax(rows, lengths=lengths, dim=1)
    assert reference.mismatch(torch.stack(results), expected) is None
