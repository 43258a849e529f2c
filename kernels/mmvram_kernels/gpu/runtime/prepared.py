"""Prepared launches. Outside `debug`, this is the only file that depends on Triton's internals.

`kernel[grid](...)` takes tens of microseconds to find the variant that its arguments need. So only a
variant's first launch goes that way. We then write a small function that tests all that Triton specialised
that variant on, and calls the driver's launcher. It is generated, since a loop over the arguments takes
several times as long.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import triton

from mmvram_kernels.gpu.runtime.workspace import ScratchArray

Prepared = Callable[..., bool]
"""It takes a config, the number of programs and the kernel's other arguments.

If those need another variant, it launches nothing and returns False.
"""

_ALIGNMENT = 16
_TEMPLATE = """
def prepared(config, programs, arguments):
    {names}, = arguments
    if not ({conditions}):
        return False
    run(programs, 1, 1, stream_of(device), function, metadata, None, None, None, 0, {names}, config)
    return True
"""
_DRIVERS, _KNOBS = triton.runtime.driver, triton.knobs.runtime


def driver_target() -> str:
    """The active driver's GPU, as a name such as sm_90 or gfx942."""
    return _target_of(_DRIVERS.active)


@functools.lru_cache(16)
def _target_of(driver: Any) -> str:
    target = driver.get_current_target()
    return f"sm_{target.arch}" if target.backend == "cuda" else target.arch


def is_watched() -> bool:
    """Whether a profiler has hooked Triton's launches, which must then all go Triton's own way."""
    return any(getattr(hook, "calls", hook) for hook in (_KNOBS.launch_enter_hook, _KNOBS.launch_exit_hook))


def annotations(kernel: Any) -> list[Any]:
    """The annotations of the kernel's parameters between `first_program` and the config."""
    return [parameter.annotation for parameter in kernel.signature.parameters.values()][1:-1]


def _integer_class(value: int) -> tuple[bool, bool, bool]:
    """What Triton specialises an integer on."""
    return value == 1, value % _ALIGNMENT == 0, -(2**31) <= value < 2**31


def _is_near(tensor: torch.Tensor) -> bool:
    """AMD's buffer instructions serve a tensor whose storage 32 bits can address."""
    return tensor.untyped_storage().nbytes() < 2**31


def _conditions(name: str, value: Any, named: Callable[[Any], str], is_amd: bool) -> Iterator[str]:
    """Tests of the expression `name`, which pass if Triton would treat it as it does `value`."""
    if value is None:
        yield f"{name} is None"
    elif isinstance(value, tuple):
        yield f"{name} is not None and len({name}) == {len(value)}"
        for i, field in enumerate(value):
            yield from _conditions(f"{name}[{i}]", field, named, is_amd)
    elif isinstance(value, ScratchArray):  # which is always aligned
        yield f"type({name}) is {named(type(value))}"
        if is_amd:
            yield f"is_near({name}.base) is {_is_near(value.base)}"
    elif isinstance(value, torch.Tensor):
        yield f"type({name}) is {named(type(value))} and {name}.dtype is {named(value.dtype)}"
        yield f"{name}.data_ptr() % {_ALIGNMENT} {'!=' if value.data_ptr() % _ALIGNMENT else '=='} 0"
        if is_amd:
            yield f"is_near({name}) is {_is_near(value)}"
    elif isinstance(value, int):
        yield f"({name} == {value} or integer_class({name}) == {_integer_class(value)})"


def prepare(kernel: Any, compiled: Any, config: Any, arguments: tuple, checks_device: bool) -> Prepared:
    """Prepares the variant that these arguments have just launched, on the current driver and device."""
    driver = _DRIVERS.active
    is_amd = not driver_target().startswith("sm_")
    scope = {
        "compiled": compiled,  # it unloads its function when it is freed, as when Triton's cache is cleared
        **{"run": compiled.run, "function": compiled.function, "metadata": compiled.packed_metadata},
        **{"drivers": _DRIVERS, "driver": driver, "knobs": _KNOBS},
        **{"entering": _KNOBS.launch_enter_hook, "leaving": _KNOBS.launch_exit_hook},
        **{"stream_of": driver.get_current_stream, "device": driver.get_current_device()},
        **{"integer_class": _integer_class, "is_near": _is_near},
    }

    def named(value: Any) -> str:
        scope[name := f"constant{len(scope)}"] = value
        return name

    def equals(name: str, value: Any) -> str:
        return f"({name} is {named(value)} or {name} == {named(value)})"

    conditions = [equals("config", config), "drivers._active is driver"]
    conditions += ["knobs.launch_enter_hook is entering", "not (entering and entering.calls)"]
    conditions += ["knobs.launch_exit_hook is leaving", "not (leaving and leaving.calls)"]
    conditions += ["driver.get_current_device() == device"] * checks_device
    names = [f"a{i}" for i in range(len(arguments))]
    for name, parameter, value in zip(names, kernel.params[1:-1], arguments, strict=True):
        if parameter.is_constexpr:
            conditions.append(equals(name, value))
        elif not (parameter.do_not_specialize and parameter.annotation_type):
            conditions += _conditions(name, value, named, is_amd)
    exec(_TEMPLATE.format(names=", ".join(names), conditions=" and ".join(conditions)), scope)
    return scope["prepared"]
