"""Registration with torch's dispatcher; the only file that uses the dispatcher's internals.

`Library` is used directly because `custom_op` costs several times as much host time per call.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C._dynamo import eval_frame
from torch.autograd import forward_ad

KERNEL_ARGUMENTS = 'str unit="auto", int? s=None'
SEGMENT_ARGUMENTS = "Tensor? flags=None, Tensor? offsets=None, Tensor? lengths=None, Tensor? ids=None"

_LIBRARY = torch.library.Library("mmvram", "DEF")
_PLAIN_KEYSETS = {
    torch.DispatchKeySet(key).raw_repr() for key in (torch.DispatchKey.CPU, torch.DispatchKey.CUDA)
}

Body = TypeVar("Body", bound=Callable[..., Tensor])


def never_traced(function: Body) -> Body:
    """Keeps Dynamo out of a function and all that it calls, when they run after a graph break.

    `torch.compiler.disable` does the same, but takes seconds to import Dynamo.
    """
    skip = eval_frame._FrameAction.SKIP
    eval_frame.set_code_exec_strategy(function.__code__, eval_frame._FrameExecStrategy(skip, skip))
    return function


def define(
    name: str, arguments: str, *, has_out: bool = False, syncs: bool = False
) -> Callable[[Body], Body]:
    """Registers `body(launch, *schema_arguments)` as an op, and with `has_out` as its `.out` overload too.

    `launch` is false for meta and fake tensors: the body then checks shapes and allocates, and runs nothing.
    `syncs` marks an op whose output size may depend on data.
    """
    tags = [torch.Tag.dynamic_output_shape, torch.Tag.cudagraph_unsafe] if syncs else []

    def register(body: Body) -> Body:
        _LIBRARY.define(f"{name}({arguments}) -> Tensor", tags=[*tags, torch.Tag.pt2_compliant_tag])
        _implement(name, "default", body)
        if has_out:
            _LIBRARY.define(f"{name}.out({arguments}, Tensor(a!) out) -> Tensor(a!)", tags=tags)
            _implement(name, "out", body)
        return body

    return register


def _implement(name: str, overload: str, body: Callable[..., Tensor]) -> None:
    op = getattr(getattr(torch.ops.mmvram, name), overload)
    # One kernel for every device and layout, so that an unsupported one gets our own message.
    _LIBRARY.impl(op, functools.partial(never_traced(body), True), "CompositeExplicitAutograd")
    torch.library.register_fake(op, functools.partial(body, False), lib=_LIBRARY)
    _LIBRARY.impl(op, functools.partial(_autograd_kernel, op, body), "Autograd", with_keyset=True)


@never_traced
def _autograd_kernel(
    op: Any, body: Callable[..., Tensor], keyset: torch.DispatchKeySet, /, *args: Any, **kwargs: Any
) -> Tensor:
    """Makes derivatives raise. Left to torch, they would be silently zero."""
    out = kwargs.get("out")
    if forward_ad._current_level >= 0 and any(
        isinstance(arg, Tensor) and forward_ad.unpack_dual(arg).tangent is not None for arg in args
    ):
        raise NotImplementedError(f"{op} has no forward-mode derivative")
    if torch.is_grad_enabled() and torch._C._any_requires_grad(*args, out):
        if out is not None:
            raise ValueError("out cannot be used when it or an input requires grad")
        return _WithoutBackward.apply(op, body, keyset, kwargs, *args)
    result = _below_autograd(op, body, keyset, args, kwargs)
    if out is not None:
        torch.autograd.graph.increment_version(out)
    return result


def _below_autograd(
    op: Any, body: Any, keyset: torch.DispatchKeySet, args: tuple, kwargs: dict[str, Any]
) -> Tensor:
    remaining = keyset & torch._C._after_autograd_keyset
    # The body's views are temporary. Tracking them takes time, and fails on a sparse tensor's complex values.
    with torch._C._AutoDispatchBelowADInplaceOrView():
        if remaining.raw_repr() in _PLAIN_KEYSETS:  # the dispatcher would only call back into Python
            return body(True, *args, **kwargs)
        return op.redispatch(remaining, *args, **kwargs)


class _WithoutBackward(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, op: Any, body: Any, keyset: torch.DispatchKeySet, kwargs: dict[str, Any], *args: Any
    ) -> Tensor:
        ctx.op = op
        return _below_autograd(op, body, keyset, args, kwargs)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise NotImplementedError(f"{ctx.op} has no derivative; detach its input")
