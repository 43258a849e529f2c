"""Attaches an op's `Rule` to autograd, from inside the dispatcher, as torch's own ops attach theirs.

`torch.library.register_autograd` would make `torch.func.grad` raise, and `torch.func.jvp` give zeros. A
single-level function serves one transform at a time, and leaves the others to the dispatcher.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

# A graph from Dynamo enters forward mode without telling `forward_ad`, but was traced in it first.
_forward_mode_was_used = False


class Outline(NamedTuple):
    """What is left of a tensor that a rule does not keep."""

    shape: torch.Size
    dtype: torch.dtype


class Rule:
    """An op's derivatives, written with ops, so that they can be differentiated again.

    The call's arguments are attributes, by their names in the schema, and so is its `result`. Any further
    ones are `result_1` and so on, and have no derivative.
    """

    by_op: ClassVar[dict[str, type["Rule"]]] = {}
    inputs: ClassVar[tuple[str, ...]] = ("x",)
    """The arguments that have derivatives."""

    def __init_subclass__(cls, of: str = "") -> None:
        Rule.by_op.update(dict.fromkeys(of.split(), cls))

    def __init__(self, op: Any, arguments: dict[str, Any], needed: frozenset[str] = frozenset()) -> None:
        self.op_called, self.arguments, self.needed = op, arguments, needed

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("arguments", ()):
            raise AttributeError(name)
        return self.arguments[name]

    def keeps(self) -> tuple[str, ...]:
        """Those of `inputs` and "result" whose values are needed. The rest become outlines."""
        return ()

    def backward(self, grad: Tensor) -> tuple[Tensor | None, ...]:
        """A gradient for each of `inputs` that is `needed`. It may be broadcast, wider, or complex."""
        self.refuse()

    def refuse(self) -> NoReturn:
        raise NotImplementedError(f"{self.op_called} has no derivative; detach its input")

    def forward(self, *tangents: Any) -> Tensor:
        """The result's tangent. An input with none gives None."""
        raise NotImplementedError(f"{self.op_called} has no forward-mode derivative")

    def again(self, **replaced: Any) -> Tensor:
        """The same call, with other arguments."""
        arguments = self.arguments | replaced
        return self.op_called(**{name: arguments[name] for name in defaults_of(self.op_called)})


@functools.cache
def defaults_of(op: Any) -> dict[str, Any]:
    return {argument.name: argument.default_value for argument in op._schema.arguments}


def bind(op: Any, args: tuple, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Every argument by name. The dispatcher leaves out those that have their default."""
    defaults = defaults_of(op)
    return defaults | dict(zip(defaults, args, strict=False)) | kwargs


def may_need_derivative(args: tuple) -> bool:
    """For plain tensors."""
    if forward_ad._current_level >= 0 or (torch.is_grad_enabled() and torch._C._any_requires_grad(*args)):
        return True
    return _forward_mode_was_used and any(
        _has_derivative(value) and torch._unpack_dual(value, 0)[1] is not None for value in args
    )


def may_be_differentiated() -> bool:
    """Whether a derivative may be taken of the derivative that is being computed."""
    return (
        torch.is_grad_enabled()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


def record(op: Any, run: Callable[[], Tensor], args: tuple, kwargs: dict[str, Any]) -> Tensor:
    global _forward_mode_was_used
    _forward_mode_was_used |= forward_ad._current_level >= 0
    if not torch._C._are_functorch_transforms_active():
        return _function_for(op).apply(run, kwargs, *args)
    backward_enabled, forward_enabled = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()

    def run_for_outer_transforms() -> Tensor:  # a function's forward would switch both modes off
        with torch.set_grad_enabled(backward_enabled), forward_ad._set_fwd_grad_enabled(forward_enabled):
            return run()

    with enable_single_level_autograd_function():
        return _function_for(op).apply(run_for_outer_transforms, kwargs, *args)


@functools.cache
def _function_for(op: Any) -> Any:
    """A class for each op, so that `grad_fn` bears its name."""
    name = op.overloadpacket.__name__
    members = {"op": op, "rule": Rule.by_op.get(name, Rule)}
    return type("Mmvram" + name.title().replace("_", ""), (_Function,), members)


def _has_derivative(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


class _Function(_SingleLevelFunction):
    op: Any
    rule: type[Rule]

    @classmethod
    def forward(cls, ctx: Any, run: Callable[[], Tensor], kwargs: dict[str, Any], *args: Any) -> Tensor:
        returned: Any = run()
        result, *further = returned if isinstance(returned, tuple) else (returned,)
        ctx.arguments = bind(cls.op, args, kwargs) | {"result": result}
        ctx.arguments |= {f"result_{i}": tensor for i, tensor in enumerate(further, 1)}
        dropped = {*cls.rule.inputs, "result"} - {*cls.rule(cls.op, ctx.arguments).keeps()}
        tensors = {name: value for name, value in ctx.arguments.items() if isinstance(value, Tensor)}
        kept = {name: tensor for name, tensor in tensors.items() if name not in dropped}
        ctx.arguments |= {name: _outline(tensor) for name, tensor in tensors.items()}
        ctx.kept = tuple(kept)
        ctx.save_for_backward(*kept.values())
        ctx.save_for_forward(*kept.values())
        ctx.set_materialize_grads(False)
        if not _has_derivative(result):
            ctx.mark_non_differentiable(result)
        return returned

    @classmethod
    def backward(cls, ctx: Any, grad: Tensor | None, *further: Tensor | None) -> tuple[Tensor | None, ...]:
        if any(other is not None for other in further):
            cls.rule(cls.op, ctx.arguments).refuse()
        wanted = dict(zip(ctx.arguments, ctx.needs_input_grad[2:], strict=False))
        needed, gradients = frozenset(name for name in wanted if wanted[name]), {}
        if grad is not None:
            rule = cls.rule(
                cls.op, ctx.arguments | dict(zip(ctx.kept, ctx.saved_tensors, strict=True)), needed
            )
            for name, gradient in zip(rule.inputs, rule.backward(grad), strict=True):
                if gradient is not None and name in needed:
                    like = ctx.arguments[name]
                    gradient = gradient if like.dtype.is_complex else gradient.real
                    gradients[name] = gradient.sum_to_size(like.shape).to(like.dtype)
        return None, None, *map(gradients.get, wanted)

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Tensor | None:
        dtype = ctx.arguments["result"].dtype
        if not (dtype.is_floating_point or dtype.is_complex):
            return None
        given = dict(zip(ctx.arguments, tangents[2:], strict=False))
        # Torch has switched forward mode off, which would make an outer `jvp` of this one silently zero.
        with forward_ad._set_fwd_grad_enabled(True):
            primals = (torch._unpack_dual(t, 0)[0] if _has_derivative(t) else t for t in ctx.saved_tensors)
            rule = cls.rule(cls.op, ctx.arguments | dict(zip(ctx.kept, primals, strict=True)))
            return rule.forward(*map(given.get, rule.inputs)).to(dtype)


def _outline(tensor: Tensor) -> Outline:
    return Outline(tensor.shape, tensor.dtype)
