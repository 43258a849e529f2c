"""Attaches an op's `Rule` to autograd, from inside the dispatcher, as torch's own ops attach theirs.

`torch.library.register_autograd` would make `torch.func.grad` raise, and `torch.func.jvp` give zeros. A
single-level function serves one transform at a time, and leaves the others to the dispatcher.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from mmvram_torch.dispatch.arguments import OPTION_KINDS
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.internals import is_autocasting, without_autocast

# A graph from Dynamo enters forward mode without telling `forward_ad`, but was traced in it first.
forward_mode_was_used = False
# A function's arguments before its tensors: the roles, the run and the call.
_LEADING = 3
_named_roles: dict[str, "_Roles"] = {}
_is_dynamo_compiling = torch.compiler.is_dynamo_compiling


class Outline(NamedTuple):
    """What is left of a tensor that a rule does not keep."""

    shape: torch.Size
    dtype: torch.dtype


class Rule:
    """An op's derivatives, written with ops, so that they can be differentiated again. This one refuses.

    The call's arguments are attributes, by their names in the schema, and so is its `result`. Any further
    ones are `result_1` and so on, and have no derivative unless the rule has a `backward_of_all`.
    """

    inputs: ClassVar[tuple[str, ...]] = ("x",)
    """The arguments that have derivatives."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        """It takes over the dictionary, which also has the `route` and the `needed` inputs' names."""
        self.__dict__ = arguments

    @property
    def arguments(self) -> dict[str, Any]:
        return self.__dict__

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def keeps(self) -> tuple[str, ...]:
        """Those of `inputs` and "result" whose values are needed.

        Only the options may decide that, and `wanted`: the tensors whose derivatives may be asked for.
        """
        return ()

    def backward(self, grad: Tensor) -> tuple[Tensor | None, ...]:
        """A gradient for each of `inputs` that is `needed`. It may be broadcast, wider, or complex."""
        self.refuse()

    def backward_of_all(self, grad: Tensor | None, *further: Tensor | None) -> tuple[Tensor | None, ...]:
        """`backward`, when a further result has a gradient."""
        self.refuse()

    def refuse(self) -> NoReturn:
        raise NotImplementedError(f"{self.route.overload} has no derivative; detach its input")

    def forward(self, *tangents: Any) -> Tensor:
        """The result's tangent. An input with none gives None."""
        raise NotImplementedError(f"{self.route.overload} has no forward-mode derivative")

    def given(self) -> dict[str, Any]:
        """The call's arguments alone."""
        return {name: self.arguments[name] for name in self.route.names[:-1]}

    def again(self, **replaced: Any) -> Tensor:
        """The same call, with other arguments."""
        given = self.given()
        return self.route(**{name: replaced.get(name, value) for name, value in given.items()})


def any_tangent(args: tuple) -> bool:
    """For plain tensors."""
    return any(_has_derivative(value) and torch._unpack_dual(value, 0)[1] is not None for value in args)


def may_be_differentiated() -> bool:
    """Whether a derivative may be taken of the derivative that is being computed."""
    return (
        torch.is_grad_enabled()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


class _Roles(NamedTuple):
    """What becomes of each argument of a call, which is the same for all the calls of one plan."""

    fixed: dict[str, Any]
    """The route and the options, and None for each other argument."""
    numbers: list[tuple[str, int]]
    """The sizes and numbers, each with its position in the call. The result's position is -1."""
    outlined: list[tuple[str, int]]
    kept: list[tuple[str, int]]
    tensors: list[str]
    may_have_tangents: bool


def recording(
    route: Any, run: Callable[[tuple], Any], call: tuple, may_have_tangents: bool = False
) -> Callable[[tuple], Any]:
    """`run`, with its derivative attached, for calls with the options and the types of this one."""
    fixed, numbers, tensors = {"route": route}, [], []
    for i, (name, kind, value) in enumerate(zip(route.names, route.kinds, call, strict=True)):
        fixed[name] = value if kind in OPTION_KINDS else None
        if isinstance(value, Tensor):
            tensors.append((name, i))
        elif value is not fixed[name]:
            numbers.append((name, i))
    rule = route.op.derivative
    fixed["wanted"] = {name for name, i in tensors if may_have_tangents or call[i].requires_grad}
    differentiable = {*rule.inputs, "result"}
    dropped = differentiable - {*rule(fixed).keeps()}
    outlined = [each for each in (*tensors, ("result", -1)) if each[0] in differentiable]
    kept = [each for each in (*tensors, ("result", -1)) if each[0] not in dropped]
    roles = _Roles(fixed, numbers, outlined, kept, [name for name, _ in tensors], may_have_tangents)
    apply = _function_for(route.name).apply
    tensors_of = operator.itemgetter(*(i for _, i in tensors), -1)
    return lambda call: apply(roles, run, call, *tensors_of(call)[:-1])


def record(route: Any, run: Callable[[], Any], call: tuple) -> Any:
    """For a call whose tensors may belong to a tracer or a transform."""
    global forward_mode_was_used
    forward_mode_was_used |= forward_ad._current_level >= 0
    if not torch._C._are_functorch_transforms_active():
        return recording(route, lambda _: run(), call, True)(call)
    backward_enabled = torch.is_grad_enabled()
    forward_enabled = torch._C._is_fwd_grad_enabled()

    def run_for_outer_transforms(_: tuple) -> Any:  # a function's forward would switch both modes off
        with torch.set_grad_enabled(backward_enabled), forward_ad._set_fwd_grad_enabled(forward_enabled):
            return run()

    with enable_single_level_autograd_function():
        return recording(route, run_for_outer_transforms, call, True)(call)


@functools.cache
def _function_for(name: str) -> Any:
    """A class for each op, so that `grad_fn` bears its name."""
    return type("Mmvram" + name.title().replace("_", ""), (_Function,), {})


class _Function(_SingleLevelFunction):
    """Every step of a small call's training runs these two, so they make few calls of their own."""

    @staticmethod
    def forward(ctx: Any, roles: _Roles, run: Callable[[tuple], Any], call: tuple, *tensors: Tensor) -> Any:
        fixed, numbers, outlined, kept, _, may_have_tangents = ctx.roles = roles
        returned = run(call)
        has_further = type(returned) is tuple
        values = (*call, returned[0] if has_further else returned)
        saved = []
        arguments = ctx.arguments = fixed.copy()
        for name, i in numbers:
            arguments[name] = values[i]
        for name, i in outlined:
            arguments[name] = tuple.__new__(Outline, (values[i].shape, values[i].dtype))
        for _name, i in kept:
            saved.append(values[i])
        if has_further:
            saved += returned[1:]
        ctx.save_for_backward(*saved)
        if may_have_tangents:
            ctx.save_for_forward(*saved)
        ctx.materialize_grads = False
        dtype = arguments["result"].dtype
        if not (dtype.is_floating_point or dtype.is_complex):
            ctx.mark_non_differentiable(values[-1])
        return returned

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *further: Tensor | None) -> tuple[Tensor | None, ...]:
        if _is_dynamo_compiling():
            return _gradients_in_graph(
                ctx.roles_name, ctx.varying, ctx.needs_input_grad, ctx.saved_tensors, grad, *further
            )
        return _gradients(ctx.roles, ctx.arguments, ctx.needs_input_grad, ctx.saved_tensors, grad, *further)

    @staticmethod
    def _compiled_autograd_key(ctx: Any) -> tuple[int]:
        """Compiled autograd calls this before it traces `backward`, or checks its guards on `ctx`."""
        torch.compiler.allow_in_graph(_gradients_in_graph)
        roles, arguments = ctx.roles, ctx.arguments
        ctx.roles_name = repr(roles)
        _named_roles[ctx.roles_name] = roles
        outlines = ((tuple(arguments[name].shape), arguments[name].dtype) for name, _ in roles.outlined)
        ctx.varying = tuple(arguments[name] for name, _ in roles.numbers), tuple(outlines)
        return (ctx._autograd_function_id,)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        further = [None] * (len(ctx.saved_tensors) - len(ctx.roles.kept))
        dtype = ctx.arguments["result"].dtype
        if not (dtype.is_floating_point or dtype.is_complex):
            return None, *further
        given = dict(zip(ctx.roles.tensors, tangents[_LEADING:], strict=True))
        # Torch has switched forward mode off, which would make an outer `jvp` of this one silently zero.
        with forward_ad._set_fwd_grad_enabled(True):
            primals = [torch._unpack_dual(t, 0)[0] if _has_derivative(t) else t for t in ctx.saved_tensors]
            rule = _rule(ctx.roles, ctx.arguments, primals)
            return without_autocast(rule.forward)(*map(given.get, rule.inputs)).to(dtype), *further


def _gradients(
    roles: _Roles,
    arguments: dict[str, Any],
    needs: Sequence[bool],
    saved: Sequence[Tensor],
    grad: Tensor | None,
    *further: Tensor | None,
) -> tuple[Tensor | None, ...]:
    """One for each of the function's arguments."""
    names = roles.tensors
    gradients: list[Tensor | None] = [None] * (_LEADING + len(names))
    has_further = further and any(other is not None for other in further)
    if grad is not None or has_further:
        rule = _rule(roles, arguments, saved)
        needed = rule.needed = [*itertools.compress(names, needs[_LEADING:])]
        if has_further:
            found = without_autocast(rule.backward_of_all)(grad, *further)
        else:
            found = without_autocast(rule.backward)(grad) if is_autocasting() else rule.backward(grad)
        for name, gradient in zip(rule.inputs, found):  # noqa: B905  (`strict` is slow)
            if gradient is not None and name in needed:
                shape, dtype = arguments[name]
                if not (type(gradient) is Tensor and gradient.dtype is dtype and gradient.shape == shape):
                    gradient = summed_to(gradient if dtype.is_complex else gradient.real, shape).to(dtype)
                gradients[_LEADING + names.index(name)] = gradient
    return tuple(gradients)


def _gradients_in_graph(roles_name: str, varying: tuple, *others: Any) -> tuple[Tensor | None, ...]:
    """Dynamo cannot follow a rule, so it puts this in its graph whole, with only tensors and plain values."""
    roles, (numbers, outlines) = _named_roles[roles_name], varying
    arguments = roles.fixed | {name: number for (name, _), number in zip(roles.numbers, numbers, strict=True)}
    for (name, _), (shape, dtype) in zip(roles.outlined, outlines, strict=True):
        arguments[name] = Outline(torch.Size(shape), dtype)
    return _gradients(roles, arguments, *others)


def _rule(roles: _Roles, given: dict[str, Any], saved: Sequence[Tensor]) -> Any:
    arguments, kept = given.copy(), roles.kept
    for i, tensor in enumerate(saved):
        arguments[kept[i][0] if i < len(kept) else f"result_{i + 1 - len(kept)}"] = tensor
    return arguments["route"].op.derivative(arguments)


def _has_derivative(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
