"""Registration with torch's dispatcher. This file, `autograd` and `shortcut` use torch's internals.

`Library` is used directly because `custom_op` costs several times as much host time per call.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C._dynamo import eval_frame
from torch._C._functorch import _add_batch_dim, _unwrap_batched
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad
from torch.utils._pytree import tree_map

from mmvram_torch.dispatch import autograd, batching, replay

KERNEL_ARGUMENTS = 'str unit="auto", int? s=None'
SEGMENT_ARGUMENTS = "Tensor? flags=None, Tensor? offsets=None, Tensor? lengths=None, Tensor? ids=None"

_LIBRARY = torch.library.Library("mmvram", "DEF")
_CPU, _CUDA = (
    torch.DispatchKeySet(key).raw_repr() for key in (torch.DispatchKey.CPU, torch.DispatchKey.CUDA)
)
_BELOW_AUTOGRAD = torch._C._after_autograd_keyset

Body = TypeVar("Body", bound=Callable[..., Tensor])


def never_traced(function: Body) -> Body:
    """Keeps Dynamo out of a function and all that it calls, when they run after a graph break.

    `torch.compiler.disable` does the same, but takes seconds to import Dynamo.
    """
    skip = eval_frame._FrameAction.SKIP
    eval_frame.set_code_exec_strategy(function.__code__, eval_frame._FrameExecStrategy(skip, skip))
    return function


def define(
    name: str,
    arguments: str,
    *,
    has_out: bool = False,
    syncs: bool = False,
    plans: bool = False,
    results: int = 1,
) -> Callable[[Body], Body]:
    """Registers `body(launch, *schema_arguments)` as an op, and with `has_out` as its `.out` overload too.

    `launch` is false for meta and fake tensors: the body then checks shapes and allocates, and runs nothing.
    `syncs` marks an op whose output size may depend on data, and `plans` one whose first call on a
    structure may wait for the GPU. Results must be contiguous.
    """
    tags = [torch.Tag.dynamic_output_shape, torch.Tag.cudagraph_unsafe] if syncs else []
    tags += [torch.Tag.cudagraph_unsafe] if plans else []
    returned = "Tensor" if results == 1 else f"({', '.join(['Tensor'] * results)})"

    def register(body: Body) -> Body:
        _LIBRARY.define(f"{name}({arguments}) -> {returned}", tags=[*tags, torch.Tag.pt2_compliant_tag])
        packet, _, overload = name.partition(".")
        op = getattr(getattr(torch.ops.mmvram, packet), overload or "default")
        launch = _untracked(functools.partial(never_traced(body), True))
        replay.bodies[op], on_cpu = launch, never_traced(replay.replaying(launch)) if results == 1 else launch
        _implement(op, body, _autograd_kernel(op, {_CPU: on_cpu, _CUDA: launch}))
        _LIBRARY.impl(op, on_cpu, "CPU")
        _LIBRARY.impl(op, functools.partial(_vmap_kernel, op), "FuncTorchBatched")
        if has_out:
            _LIBRARY.define(f"{name}.out({arguments}, Tensor(a!) out) -> Tensor(a!)", tags=tags)
            op = getattr(torch.ops.mmvram, name).out
            _implement(op, body, functools.partial(_out_kernel, op, {_CPU: launch, _CUDA: launch}))
        return body

    return register


def _implement(op: Any, body: Callable[..., Tensor], autograd_kernel: Callable[..., Tensor]) -> None:
    # One kernel for every device and layout, so that an unsupported one gets our own message.
    _LIBRARY.impl(op, functools.partial(body, True), "CompositeExplicitAutograd")
    torch.library.register_fake(op, functools.partial(body, False), lib=_LIBRARY)
    _LIBRARY.impl(op, autograd_kernel, "Autograd", with_keyset=True)


def _below_autograd(op: Any, kernels: dict, keyset: torch.DispatchKeySet) -> Callable[..., Tensor]:
    """For plain tensors the dispatcher would only call back into Python, so `kernels` are called directly."""
    below = keyset & _BELOW_AUTOGRAD
    if below.has(torch.DispatchKey.NestedTensorCPU) or below.has(torch.DispatchKey.NestedTensorCUDA):
        raise TypeError(f"{op} takes dense tensors, got a nested tensor; mm.* takes a jagged one as its data")
    return kernels.get(below.raw_repr()) or _untracked(functools.partial(op.redispatch, below))


def _autograd_kernel(op: Any, kernels: dict) -> Callable[..., Tensor]:
    plain: dict[int, Any] = {}  # `kernels`, by the whole key set

    @never_traced
    def run(keyset: torch.DispatchKeySet, /, *args: Any, **kwargs: Any) -> Tensor:
        if (keys := keyset.raw_repr()) not in plain:
            plain[keys] = kernels.get((keyset & _BELOW_AUTOGRAD).raw_repr())
        if plain[keys] and not autograd.may_need_derivative(args):
            return plain[keys](*args, **kwargs)
        # Other tensors may belong to a tracer or a transform, whose tangents only a function is told of.
        kernel = _below_autograd(op, kernels, keyset)
        return autograd.record(op, lambda: kernel(*args, **kwargs), args, kwargs)

    return run


@never_traced
def _out_kernel(op: Any, kernels: dict, keyset: torch.DispatchKeySet, /, *args: Any, **kwargs: Any) -> Tensor:
    tensors = [value for value in (*args, kwargs["out"]) if isinstance(value, Tensor)]
    if torch.is_grad_enabled() and torch._C._any_requires_grad(*tensors):
        raise ValueError("out cannot be used when it or an input requires grad")
    if forward_ad._current_level >= 0 and any(forward_ad.unpack_dual(t).tangent is not None for t in tensors):
        raise NotImplementedError(f"{op} has no forward-mode derivative: leave out `out`")
    result = _below_autograd(op, kernels, keyset)(*args, **kwargs)
    torch.autograd.graph.increment_version(kwargs["out"])
    return result


def _vmap_kernel(op: Any, /, *args: Any, **kwargs: Any) -> Tensor:
    """`torch.library.register_vmap` cannot serve an op that has an argument named `op`."""
    interpreter: Any = retrieve_current_functorch_interpreter()
    level, arguments, dims = interpreter.level(), autograd.bind(op, args, kwargs), {}
    for name, value in arguments.items():
        if isinstance(value, Tensor):
            arguments[name], dims[name] = _unwrap_batched(value, level)
    with torch._C._ExcludeDispatchKeyGuard(torch.DispatchKeySet(torch.DispatchKey.FuncTorchBatched)):
        if all(dim is None for dim in dims.values()):
            return op(*args, **kwargs)
        result = batching.run(op, interpreter.batch_size(), arguments, dims)
    return tree_map(lambda tensor: _add_batch_dim(tensor, 0, level), result)


def _untracked(kernel: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Tracking a body's temporary views takes time, and fails on a sparse tensor's complex values."""

    def run(*args: Any, **kwargs: Any) -> Tensor:
        with torch._C._AutoDispatchBelowADInplaceOrView():
            return kernel(*args, **kwargs)

    return run
