"""Registers an op with torch's dispatcher.

`Library` is used directly because `custom_op` costs several times as much host time per call.
"""

import functools
import re
from collections.abc import Callable
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import _add_batch_dim, _unwrap_batched
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad
from torch.utils._pytree import tree_map

from mmvram_torch.dispatch import autograd, outputs
from mmvram_torch.dispatch.arguments import checked, parameters_of
from mmvram_torch.dispatch.internals import (
    Function,
    is_autocasting,
    never_traced,
    untracked,
    without_autocast,
)
from mmvram_torch.dispatch.op import Call, Op, Tags
from mmvram_torch.dispatch.plans import Plans, operands_of
from mmvram_torch.dispatch.shortcut import shortcut_for
from mmvram_torch.dispatch.tracing import scripted_call

_LIBRARY = torch.library.Library("mmvram", "DEF")
_BELOW_AUTOGRAD = torch._C._after_autograd_keyset
_DEVICES = {torch.DispatchKeySet(key).raw_repr() for key in (torch.DispatchKey.CPU, torch.DispatchKey.CUDA)}


class _Routes:
    def __getattr__(self, name: str) -> "Route":
        raise AttributeError(f"mmvram has no op named {name!r}")


OPS = _Routes()
"""Each op's route, under the op's name. It takes the calls that `torch.ops.mmvram` does."""
ROUTES: dict[str, "Route"] = {}
"""By the op's name, with that of its overload if it has one."""


class Route:
    """The way into a registered op. A *call* is a tuple of the schema's arguments, and then `out`."""

    def __init__(self, op: Op, name: str, overload: str) -> None:
        self.op, self.name, packet = op, name, getattr(torch.ops.mmvram, name)
        self.overload = getattr(packet, overload or "default")
        self.out_overload: Any = packet.out if Tags.OUT in op.tags else None
        self.indices = frozenset(re.findall(r"\bIndex\?? (\w+)", op.schema))
        parameters = parameters_of(self.overload)
        self.names, self.kinds, self._optional, self._defaults = parameters
        self._positions = {name: i for i, name in enumerate(self.names)}
        self._sizes = [name for name, kind in zip(self.names, self.kinds, strict=True) if kind == "SymInt"]
        self._length = len(self.names)
        self._bundle: Any
        bundled, self._bundle = op.bundle or ("out", ())
        self._bundle_at = self._positions[bundled]
        self.plans = Plans(op, parameters)
        self.shortcut = shortcut_for(parameters, self.plans, functools.partial(autograd.recording, self))

    @never_traced
    def __call__(self, /, *call: Any, **keywords: Any) -> Any:
        """Tries the plans in use, and otherwise checks and dispatches. Any argument may come by position."""
        if keywords:
            call = self.bind(call, keywords)
        elif len(call) != self._length:
            call += self._defaults[len(call) :]
        if call[self._bundle_at] is not None and isinstance(call[self._bundle_at], self._bundle):
            call = self._unbundled(call)
        if (result := self.shortcut(call)) is not None:
            return result
        arguments = self.typed(**dict(zip(self.names, call, strict=True)))
        if self.op.jagged is not None and arguments[self.op.jagged[0]].is_nested:
            return self.op.jagged[1](self, arguments)
        if torch.jit.is_tracing() and any(isinstance(arguments.get(name), Tensor) for name in self._sizes):
            return scripted_call(self.overload.overloadpacket, arguments, self._sizes)
        if "out" not in arguments:
            return self.overload(**arguments)
        if torch.compiler.is_compiling():
            return outputs.copied_to(arguments.pop("out"), self.overload, arguments)
        return self.out_overload(**arguments)

    def bind(self, args: tuple, kwargs: dict[str, Any]) -> tuple:
        """The dispatcher leaves out the arguments that have their default."""
        if not kwargs:
            return args + self._defaults[len(args) :]
        call = [*args, *self._defaults[len(args) :]]
        for name, value in kwargs.items():
            call[self._positions[name]] = value
        return tuple(call)

    def typed(self, /, **arguments: Any) -> dict[str, Any]:
        """Checks the Python types of some arguments. It gives those that do not have their default."""
        given = {}
        for name, value in arguments.items():
            at = self._positions[name]
            if value is not self._defaults[at]:
                also = f" or an mm.{self._bundle.__name__}" if self._bundle and at == self._bundle_at else ""
                is_absent = value is None and self._optional[at]
                given[name] = None if is_absent else checked(name, value, self.kinds[at], also=also)
        return given

    def _unbundled(self, call: tuple) -> tuple:
        values, bundle = list(call), call[self._bundle_at]
        values[self._bundle_at] = None
        for field, value in zip(bundle._fields, bundle, strict=True):
            if values[at := self._positions[field]] is not None:
                raise ValueError(f"give exactly one of {field} and {self.names[self._bundle_at]}, got both")
            values[at] = value
        return tuple(values)


def define(op: Op) -> Route:
    """Registers the op, and with `Tags.OUT` its `.out` overload too."""
    tags = [torch.Tag.dynamic_output_shape] if Tags.SYNCS in op.tags else []
    tags += [torch.Tag.cudagraph_unsafe] if op.tags & (Tags.SYNCS | Tags.ANALYSES) else []
    schema = _as_torch_writes(op.schema)
    full_name, _, rest = schema.partition("(")
    _LIBRARY.define(schema, tags=[*tags, torch.Tag.pt2_compliant_tag])
    name, _, overload = full_name.partition(".")
    if Tags.OUT in op.tags:
        arguments = f"{rest.removesuffix(') -> Tensor')}, Tensor(a!) out"
        _LIBRARY.define(f"{name}.out({arguments}) -> Tensor(a!)", tags=tags)
    route = ROUTES[full_name] = Route(op, name, overload)
    setattr(OPS, full_name.replace(".", "_"), route)

    for target, autograd_kernel in ((route.overload, _autograd_kernel), (route.out_overload, _out_kernel)):
        if target is not None:
            # One kernel for every device and layout, so that an unsupported one gets our own message.
            _LIBRARY.impl(target, functools.partial(_device_kernel, route), "CompositeExplicitAutograd")
            torch.library.register_fake(target, functools.partial(_fake_kernel, route), lib=_LIBRARY)
            # A bound method is called sooner than a `partial`.
            _LIBRARY.impl(target, MethodType(autograd_kernel, route), "Autograd", with_keyset=True)
    if op.vmap is not None:
        _LIBRARY.impl(route.overload, functools.partial(_vmap_kernel, route), "FuncTorchBatched")
    if Tags.COLLECTIVE in op.tags:
        # Each rank compiles a graph of its own. If one dropped or moved a call, the others would hang.
        torch.library._register_effectful_op(route.overload, torch.library.EffectType.ORDERED, lib=_LIBRARY)
    return route


def _as_torch_writes(schema: str) -> str:
    return re.sub(r"\bIndex\b", "Tensor", schema)


def schema_of(overload: Any) -> str:
    return str(overload._schema).removeprefix("mmvram::")


def define_composite(schema: str) -> Callable[[Function], Function]:
    """Registers a function that is written with other ops, which give it its derivatives and its tracing."""

    def register(function: Function) -> Function:
        _LIBRARY.define(_as_torch_writes(schema), tags=[torch.Tag.pt2_compliant_tag])
        for key in ("CompositeImplicitAutograd", "FuncTorchBatchedDecomposition"):
            _LIBRARY.impl(schema.partition("(")[0], function, key)
        return function

    return register


@never_traced
@untracked
def _device_kernel(route: Route, /, *args: Any, **kwargs: Any) -> Any:
    call = route.bind(args, kwargs)
    run = route.plans.plan_for(call).run
    return without_autocast(run)(call) if is_autocasting() else run(call)


def _fake_kernel(route: Route, /, *args: Any, **kwargs: Any) -> Any:
    call = route.bind(args, kwargs)
    spec = route.op.check(Call(**dict(zip(route.names, call, strict=True))))
    like, *_ = operands = operands_of(spec, route.names)(call)
    shape = (spec.shape or route.op.shape)(spec, *operands)
    if (out := call[-1]) is not None:
        outputs.check_fits(out, shape)
        return out

    from_data = functools.cache(lambda: _size_from_data(route, like))  # several results share it

    def result(sizes: Any, dtype: torch.dtype) -> Tensor:
        return like.new_empty([from_data() if size is None else size for size in sizes], dtype=dtype)

    return (
        tuple(map(result, shape, spec.dtype)) if isinstance(spec.dtype, tuple) else result(shape, spec.dtype)
    )


def _size_from_data(route: Route, like: Tensor) -> Any:
    """Stands in for a result's length while tracing."""
    if type(like) is Tensor and like.is_meta:
        for argument in {"num_segments", "size"}.intersection(route.names):
            raise ValueError(
                f"{argument} is needed for meta tensors, which have no values to count; got None"
            )
        raise ValueError("x must not be a meta tensor: the result's length depends on values")
    return torch.library.get_ctx().new_dynamic_size()


def _below_autograd(route: Route, target: Any, keyset: torch.DispatchKeySet) -> Callable[..., Any]:
    """For plain tensors the dispatcher would only call back into Python, so the kernel is called directly."""
    below = keyset & _BELOW_AUTOGRAD
    if below.has(torch.DispatchKey.NestedTensorCPU) or below.has(torch.DispatchKey.NestedTensorCUDA):
        raise TypeError(
            f"{target} takes dense tensors, got a nested tensor; mm.* takes a jagged one as its data"
        )
    if below.raw_repr() in _DEVICES:
        return functools.partial(_device_kernel, route)
    return untracked(functools.partial(target.redispatch, below))


@never_traced
def _autograd_kernel(route: Route, keyset: torch.DispatchKeySet, /, *args: Any, **kwargs: Any) -> Any:
    call = route.bind(args, kwargs)
    may_have_tangent = forward_ad._current_level >= 0 or (
        autograd.forward_mode_was_used
        and ((keyset & _BELOW_AUTOGRAD).raw_repr() not in _DEVICES or autograd.any_tangent(args))
    )
    if not may_have_tangent and (result := route.shortcut(call, True)) is not None:
        return result
    # Other tensors may belong to a tracer or a transform, whose tangents only a function is told of.
    kernel = _below_autograd(route, route.overload, keyset)
    return autograd.record(route, lambda: kernel(*args, **kwargs), call)


@never_traced
def _out_kernel(route: Route, keyset: torch.DispatchKeySet, /, *args: Any, **kwargs: Any) -> Tensor:
    tensors = [value for value in (*args, kwargs["out"]) if isinstance(value, Tensor)]
    if torch.is_grad_enabled() and torch._C._any_requires_grad(*tensors):
        raise ValueError("out cannot be used when it or an input requires grad")
    if forward_ad._current_level >= 0 and any(forward_ad.unpack_dual(t).tangent is not None for t in tensors):
        raise NotImplementedError(f"{route.out_overload} has no forward-mode derivative: leave out `out`")
    if (result := route.shortcut(route.bind(args, kwargs), True)) is None:
        result = _below_autograd(route, route.out_overload, keyset)(*args, **kwargs)
        torch.autograd.graph.increment_version(kwargs["out"])  # no plan does it for a tracer's tensor
    return result


def _vmap_kernel(route: Route, /, *args: Any, **kwargs: Any) -> Tensor:
    """`torch.library.register_vmap` cannot serve an op that has an argument named `op`."""
    interpreter: Any = retrieve_current_functorch_interpreter()
    level, dims = interpreter.level(), {}
    arguments = dict(zip(route.names[:-1], route.bind(args, kwargs), strict=False))
    for name, value in arguments.items():
        if isinstance(value, Tensor):
            arguments[name], dims[name] = _unwrap_batched(value, level)
    with torch._C._ExcludeDispatchKeyGuard(torch.DispatchKeySet(torch.DispatchKey.FuncTorchBatched)):
        if all(dim is None for dim in dims.values()):
            return route.overload(*args, **kwargs)
        assert route.op.vmap is not None
        result = route.op.vmap(route, interpreter.batch_size(), arguments, dims)
    return tree_map(lambda tensor: _add_batch_dim(tensor, 0, level), result)
