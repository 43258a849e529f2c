"""Takes a call straight to its plan, without the dispatcher, when nothing there would see it.

Each plan in use has a *matcher*: a small function that tests whether a call is one of the plan's, and if so
runs it. It is generated, since a loop over the arguments takes as long as a small kernel. Its last test is a
guard of Dynamo's, in C++. That compares each tensor's dtype, device, rank, `requires_grad` and dispatch keys,
to which modes, tracers and transforms all add.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C._dynamo.guards import TensorGuards
from torch.autograd import forward_ad

from mmvram_kernels.interface import BadIndexError
from mmvram_torch.dispatch.arguments import OPTION_KINDS, Parameters
from mmvram_torch.dispatch.backends import BACKEND, CHECK, forced, raw_settings
from mmvram_torch.dispatch.internals import (
    is_autocasting,
    never_traced,
    storage_address,
    untracked,
    without_autocast,
)
from mmvram_torch.dispatch.plans import Plan, Plans, type_of

Run = Callable[[tuple], Any]

MOST_MATCHERS = 32
"""Of one op. They are tried in turn, so past this many it is quicker to look the plan up."""
# A matcher takes as long to make as this many lookups, so only then do old ones give way.
_LOOKUPS_A_MATCHER = 64
# After this many calls that the first matcher did not take, the one that takes the call moves to the front.
_CALLS_A_PROMOTION = 31

_MATCHER = """
def matcher(call):
    {names}, = call
    if not ({conditions}):
        return None
    try:
        return {result}
    except BadIndexError:
        pass
    plan.explain(call)
"""

_KEY = torch.DispatchKey
# Any other type goes to the dispatcher, or to an error that names it.
_PLAIN_TYPES: dict[str, tuple[type, ...]] = {
    "Tensor": (Tensor, torch.nn.Parameter),
    **{"Int": (int,), "SymInt": (int,), "Float": (float,), "Number": (int, float, complex, bool)},
    **{"Bool": (bool,), "String": (str,), "ScalarType": (torch.dtype,)},
}


def _raw(*keys: torch.DispatchKey) -> int:
    return functools.reduce(operator.or_, map(torch.DispatchKeySet, keys)).raw_repr()


# Each has a second form, for inference mode.
_USUAL_STATE = {_raw(_KEY.BackendSelect), _raw(_KEY.BackendSelect, _KEY.ADInplaceOrView)}
_PLAIN_KEYS = {
    _raw(_KEY.CPU, _KEY.AutocastCPU),
    _raw(_KEY.CPU, _KEY.AutocastCPU, _KEY.ADInplaceOrView, _KEY.AutogradCPU),
    _raw(_KEY.CUDA, _KEY.AutocastCUDA),
    _raw(_KEY.CUDA, _KEY.AutocastCUDA, _KEY.ADInplaceOrView, _KEY.AutogradCUDA),
}


def shortcut_for(
    parameters: Parameters, plans: Plans, recording: Callable[[Run, tuple], Run] | None
) -> Callable[..., Any]:
    """`shortcut(call)` gives the call's result, or None if it must go through the dispatcher.

    `recording(run, call)` makes a plan's `run` record its derivative. With None, such calls are declined.
    """
    matchers: tuple[Run, ...] = ()
    lookups = later_matches = 0
    is_compiling, is_profiling = torch.compiler.is_dynamo_compiling, torch.autograd._profiler_enabled
    has_function_mode = torch._C._is_torch_function_mode_enabled
    dispatch_modes = torch._C._len_torch_dispatch_stack  # a guard masks the keys of torch's own modes

    @never_traced
    def shortcut(call: tuple, from_dispatcher: bool = False) -> Any:
        nonlocal matchers, lookups, later_matches
        if not from_dispatcher and (
            is_compiling() or has_function_mode() or is_profiling() or forward_ad._current_level >= 0
        ):
            return None
        if dispatch_modes():
            return None
        for matcher in matchers:
            if (result := matcher(call)) is not None:
                if matcher is not matchers[0]:
                    later_matches += 1
                    if later_matches % _CALLS_A_PROMOTION == 0:
                        matchers = matcher, *(other for other in matchers if other is not matcher)
                return result
        tensors = [value for value in call if isinstance(value, Tensor)]
        if not (tensors and _is_plain(parameters, call, tensors)):
            return None
        has_gradient = _has_gradient(tensors)
        if has_gradient and (recording is None or call[-1] is not None):  # the dispatcher refuses `out`
            return None
        plan = plans.plan_for(call)
        # Tracking a view fails on a sparse tensor's complex values.
        run: Run | None = untracked(plan.run) if any(tensor.is_complex() for tensor in tensors) else None
        run = without_autocast(run or plan.run) if is_autocasting() else run
        run = recording(run or plan.run, call) if recording and has_gradient else run
        lookups += 1
        if len(matchers) < MOST_MATCHERS or lookups % _LOOKUPS_A_MATCHER == 0:
            matchers = _matcher(parameters, plan, call, run), *matchers[: MOST_MATCHERS - 1]
        return (run or plan.run)(call)

    return shortcut


def _is_plain(parameters: Parameters, call: tuple, tensors: list[Tensor]) -> bool:
    for value, kind, optional in zip(call, parameters.kinds, parameters.optional, strict=True):
        if (
            kind != "Any"
            and type(value) not in _PLAIN_TYPES.get(kind, ())
            and not (optional and value is None)
        ):
            return False
    return torch._C._dispatch_tls_local_include_set().raw_repr() in _USUAL_STATE and all(
        torch._C._dispatch_keys(tensor).raw_repr() in _PLAIN_KEYS for tensor in tensors
    )


def _has_gradient(tensors: list[Tensor]) -> bool:
    below_autograd = torch._C._dispatch_tls_is_dispatch_key_excluded(_KEY.AutogradFunctionality)
    return torch.is_grad_enabled() and not below_autograd and any(tensor.requires_grad for tensor in tensors)


def _matcher(parameters: Parameters, plan: Plan, call: tuple, run: Run | None) -> Run:
    """For calls like this one. Without `run`, the plan's own is written out."""
    scope: dict[str, Any] = {
        **{"plan": plan, "spec": plan.spec, "shape": plan.shape, "launch": plan.launch, "run": run},
        **{"settings": raw_settings, "forced": forced.get, "torch": torch, "BadIndexError": BadIndexError},
        "storage_address": storage_address,
    }

    def named(value: Any) -> str:
        scope[name := f"constant{len(scope)}"] = value
        return name

    names = [f"a{i}" for i in range(len(call))]
    tensors = dict[str, Tensor]()
    conditions = []
    for name, value, kind in zip(names, call, parameters.kinds, strict=True):
        twin = next((other for other, tensor in tensors.items() if tensor is value), None)
        if value is None or twin:  # a guard never accepts one tensor twice
            conditions.append(f"{name} is {twin}")
        elif isinstance(value, Tensor):  # a guard would abort the process on a nested one
            conditions.append(f"type({name}) is {named(type(value))} and not {name}.is_nested")
            tensors[name] = value
        elif kind in OPTION_KINDS:  # False == 0
            equals = f"type({name}) is {named(type(value))} and {name} == {named(value)}"
            conditions.append(f"({name} is {named(value)} or {equals})")
        else:
            conditions.append(f"type({name}) is {named(type(value))}")
    for key in (BACKEND, CHECK):
        setting = raw_settings.get(key)
        conditions.append(
            f"{key!r} not in settings" if setting is None else f"settings.get({key!r}) == {setting!r}"
        )
    conditions.append(f"forced() is {named(forced.get())}")
    if any(tensor.requires_grad for tensor in tensors.values()):
        conditions.append(f"torch.is_grad_enabled() is {torch.is_grad_enabled()}")
    if "Number" in parameters.kinds:  # beside integers, a float sets the result's type
        conditions.append(f"torch.get_default_dtype() is {named(torch.get_default_dtype())}")
    conditions.append(f"{named(_guard(*tensors.values()))}({', '.join(tensors)})")
    conditions += [f"(storage_address({name}) or not {name}.numel())" for name in tensors]
    operands = ", ".join(map(str, plan.pick(tuple(names))))
    result = f"launch(shape(spec, {operands}), {operands})" if run is None else "run(call)"
    exec(_MATCHER.format(names=", ".join(names), conditions=" and ".join(conditions), result=result), scope)
    return scope["matcher"]


def _guard(*tensors: Tensor) -> Callable[..., bool]:
    sizes: Any = [[None] * tensor.dim() for tensor in tensors]
    strides: Any = [[1] if type_of(tensor).is_packed_line else [None] * tensor.dim() for tensor in tensors]
    return TensorGuards(*tensors, dynamic_dims_sizes=sizes, dynamic_dims_strides=strides).check
