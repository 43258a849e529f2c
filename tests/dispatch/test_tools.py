"""Every op under each of torch's tools, as its first call and after plain ones."""

import io
from functools import partial

import pytest
import torch
from torch._dynamo import compiled_autograd
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.utils.checkpoint import CheckpointPolicy, checkpoint, create_selective_checkpoint_contexts
from torch.utils.flop_counter import FlopCounterMode

import mmvram_torch as mm
from mmvram_torch.compat.torch_scatter import scatter_sum
from mmvram_torch.dispatch.library import ROUTES
from mmvram_torch.samples import OPS
from uses import RESIZED_USES, USES, forget_plans, gradients

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.(trace|load|save)", "ignore::torch.jit.TracerWarning"
)
assert_same = partial(torch.testing.assert_close, equal_nan=True)


def under_make_fx(use, **mode):
    graph = make_fx(lambda *tensors: use.with_gradients(*tensors), **mode)(*use.tensors)
    return graph(*use.others)


def under_symbolic_make_fx(use):
    return under_make_fx(use, tracing_mode="symbolic", _allow_non_fake_inputs=True)


def under_make_fx_before_dispatch(use):
    graph = make_fx(lambda *tensors: use.function(*tensors), pre_dispatch=True)(*use.tensors)
    return use._replace(function=graph).with_gradients(*use.others)


def beside_fake_tensors(use):
    with FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv()) as mode:
        of_real = use.function(*use.others)
        of_fake = use.with_gradients(*map(mode.from_tensor, use.others))
    results = use.with_gradients(*use.others)
    for fake, real in (*zip(of_real, results, strict=False), *zip(of_fake, results, strict=True)):
        assert (type(fake), fake.dtype) == (FakeTensor, real.dtype)
        assert all(a == b for a, b in zip(fake.shape, real.shape, strict=True) if isinstance(a, int))
    return results


def under_selective_checkpointing(use, policy):
    seen = set()

    def decide(_, op, /, *__, **___):
        seen.add(op.namespace)
        return policy if op.namespace == "mmvram" else CheckpointPolicy.PREFER_RECOMPUTE

    contexts = partial(create_selective_checkpoint_contexts, decide)
    function = partial(checkpoint, use.function, use_reentrant=False, context_fn=contexts)
    results = use._replace(function=function).with_gradients(*use.others)
    assert "mmvram" in seen
    return results


def under_compiled_autograd(use):
    for tensors in (use.tensors, use.others):
        results = use.function(*tensors)
        with compiled_autograd._enable(partial(torch.compile, backend="aot_eager", fullgraph=True)):
            results += gradients(results, tensors)
    return results


def under_tracing(use):
    file = io.BytesIO()
    traced = torch.jit.trace(lambda *tensors: tuple(use.function(*tensors)), use.tensors, check_trace=False)
    torch.jit.save(traced, file)
    traced = torch.jit.load(io.BytesIO(file.getvalue()))
    return use._replace(function=lambda *tensors: [*traced(*tensors)]).with_gradients(*use.others)


def under_the_flop_counter(use):
    """It counts dense products, as it does among torch's own scans and scatters."""
    with FlopCounterMode(display=False) as counter:
        results = use.with_gradients(*use.others)
        torch.ones(2, 3) @ torch.ones(3, 5)
    assert counter.get_total_flops() == 60
    return results


def under_functionalize(use):
    return use._replace(function=torch.func.functionalize(use.function)).with_gradients(*use.others)


TOOLS = {
    "make_fx": under_make_fx,
    "symbolic make_fx": under_symbolic_make_fx,
    "make_fx before dispatch": under_make_fx_before_dispatch,
    "fake tensors": beside_fake_tensors,
    "saving checkpoints": partial(under_selective_checkpointing, policy=CheckpointPolicy.MUST_SAVE),
    "recomputing checkpoints": partial(under_selective_checkpointing, policy=CheckpointPolicy.MUST_RECOMPUTE),
    "compiled autograd": under_compiled_autograd,
    "tracing": under_tracing,
    "FLOP counter": under_the_flop_counter,
    "functionalize": under_functionalize,
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("name", USES)
def test_a_tool_changes_no_result(name, tool):
    use = USES[name]()
    forget_plans()
    if tool == "compiled autograd":
        torch.compiler.reset()
    cold = TOOLS[tool](use)
    use.with_gradients(*use.tensors)
    expected = use.with_gradients(*use.others)
    assert_same(cold, expected)
    assert_same(TOOLS[tool](use), expected)


def test_every_public_op_is_in_the_table():
    assert {name for name in mm.__all__ if name in ROUTES} <= set(OPS)


@pytest.mark.parametrize(
    "name", [name for name in RESIZED_USES if "_pool" not in name]
)  # PyG's own, in a trace
def test_a_trace_fixes_no_size(name):
    use = RESIZED_USES[name]()
    assert_same(under_tracing(use), use.with_gradients(*use.others))


@pytest.mark.parametrize(
    "total",
    [
        lambda x, index, like: mm.segmented_sum(
            x, index=index, num_segments=like.shape[0], out_dtype=x.dtype
        ),
        lambda x, index, like: mm.segmented_reduce(x, "sum", index=index, num_segments=like.size(0), empty=0),
        lambda x, index, like: scatter_sum(x, index, 0, dim_size=like.shape[0]),
    ],
)
def test_a_trace_follows_a_count_that_is_a_size(total):
    traced = torch.jit.trace(total, (torch.ones(3), torch.tensor([1, 0, 1]), torch.empty(2)))
    assert traced(torch.ones(2), torch.tensor([2, 2]), torch.empty(4)).tolist() == [0, 0, 2, 0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", [name for name in USES if "attention" not in name])
def test_autocast_to_another_type_changes_nothing(name, dtype):
    use = USES[name]()
    tensors = [
        each.detach().to(dtype).requires_grad_() if each.requires_grad else each for each in use.tensors
    ]
    with torch.autocast("cpu", ({torch.float16, torch.bfloat16} - {dtype}).pop()):
        results = use.with_gradients(*tensors)
    assert_same(results, use.with_gradients(*tensors), rtol=0, atol=0)


@pytest.mark.parametrize("name", USES)
def test_a_tensor_whose_memory_was_freed_is_refused(name):
    """FSDP frees a parameter's storage between its uses, and leaves views of it."""
    use = USES[name]()
    for freed in range(len(use.tensors)):
        tensors = [torch.stack([each.detach()] * 2)[1] for each in use.tensors]
        use.function(*tensors), use.function(*tensors)
        tensors[freed].untyped_storage().resize_(0)
        with pytest.raises((ValueError, RuntimeError), match=r"freed|not allocated|storage"):
            use.function(*tensors)
