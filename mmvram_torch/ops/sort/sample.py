"""`sample`. Its op draws no random numbers, and takes each setting as a number or else as a tensor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_torch.dispatch.arguments import checked
from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import define
from mmvram_torch.dispatch.op import Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common.checks import FLOATS, INDEX_TYPES, check_tensor, wrap_dim
from mmvram_torch.ops.sort.by_row import AS_MORE_ROWS, as_tensor, for_each_row, row_shape
from mmvram_torch.ops.sort.ranking import check_sortable


class _Setting(NamedTuple):
    name: str
    neutral: float
    """It stands for None, and fills the number's place beside a tensor."""
    rule: str
    allows: Callable[[Any], Any]
    """It takes a number or a tensor."""

    def refuse(self, value: Any) -> None:
        raise ValueError(f"{self.name} must {self.rule}, got {value}")


_SETTINGS = (
    _Setting("temperature", 1.0, "be finite and not negative", lambda t: (t >= 0) & (t < math.inf)),
    _Setting("top_k", 0, "not be negative", lambda k: k >= 0),
    _Setting("top_p", 1.0, "be in [0, 1]", lambda p: (p >= 0) & (p <= 1)),
    _Setting("min_p", 0.0, "be in [0, 1]", lambda p: (p >= 0) & (p <= 1)),
    _Setting("uniform", 0.0, "be in [0, 1)", lambda u: (u >= 0) & (u < 1)),
)
_COUNT = len(_SETTINGS)
_OPERANDS = ("logits", *(each.name for each in _SETTINGS), *(f"{each.name}_by_row" for each in _SETTINGS))


def _check(call: Call) -> Spec:
    check_tensor("logits", call.logits, FLOATS)
    wrap_dim(call.logits, -1, allow_scalar=False, name="logits")
    for name, *_ in _SETTINGS:
        if (values := getattr(call, f"{name}_by_row")) is not None:
            check_tensor(name, values, INDEX_TYPES if name == "top_k" else FLOATS, call.logits)
    return Spec(torch.int64, _OPERANDS)


def _shape(_: Spec, logits: Tensor, *given: Any) -> Shape:
    check_sortable("logits", n := logits.shape[-1])
    if isinstance(n, int) and n == 0:
        raise ValueError(f"logits must have a token to draw, got shape {tuple(logits.shape)}")
    for setting, number, values in zip(_SETTINGS, given[:_COUNT], given[_COUNT:], strict=True):
        if values is not None:
            row_shape(setting.name, values, logits)
        elif isinstance(number, float | int) and not setting.allows(number):
            setting.refuse(number)
    return logits.shape[:-1]


def _explain(_: Spec, __: Tensor, *given: Any) -> None:
    for setting, values in zip(_SETTINGS, given[_COUNT:], strict=True):
        if values is not None and (outside := values[~setting.allows(values)]).numel():
            setting.refuse(outside[0].item())


def _plan(spec: Spec, backend: Backend) -> Launch:
    draw = backend.plan("sort.sample.plan_sample", spec.logits.dtype)

    def launch(shape: Shape, logits: Tensor, *given: Any) -> Tensor:
        tokens = spec.allocate(logits, shape)
        if logits.numel():
            rows = logits.reshape(-1, logits.shape[-1])  # a model's last positions are read in place
            settings = (
                number if values is None else for_each_row(values, logits)
                for number, values in zip(given[:_COUNT], given[_COUNT:], strict=True)
            )
            draw(rows if rows.stride(1) == 1 else rows.contiguous(), tokens, *settings)
        return tokens

    return launch


_SAMPLE = define(
    Op(
        schema="_sample(Tensor logits, float temperature, SymInt top_k, float top_p, float min_p,"
        " float uniform, Tensor? temperature_by_row, Tensor? top_k_by_row, Tensor? top_p_by_row,"
        " Tensor? min_p_by_row, Tensor? uniform_by_row) -> Tensor",
        check=_check,
        shape=_shape,
        planner=_plan,
        explain=_explain,
        vmap=AS_MORE_ROWS,
    )
)


def uniform_for(logits: Tensor, generator: torch.Generator | None) -> Tensor:
    """In fp64, since the steps of an fp32 draw are wider than a rare token's probability."""
    check_tensor("logits", logits, FLOATS)
    rows, device = logits.shape[:-1], logits.device
    if generator is None:
        return torch.rand(rows, dtype=torch.float64, device=device)
    if generator.device.type != device.type:
        raise ValueError(
            f"generator must be on the same device as the data, {device}, got {generator.device}"
        )
    return torch.rand(rows, dtype=torch.float64, device=device, generator=generator)


def sample(logits: Tensor, *given: Any) -> Tensor:
    """It takes the five settings in the schema's order. Each is None, a number or a tensor."""
    numbers: list[Any] = []
    tensors: list[Tensor | None] = []
    for setting, value in zip(_SETTINGS, given, strict=True):
        is_count = setting.name == "top_k"
        if value is not None:
            value = checked(setting.name, value, "Tensor", "SymInt" if is_count else "Float")
            if not (is_count or isinstance(value, Tensor)):
                value = as_tensor(value, logits) if torch.compiler.is_compiling() else float(value)
        is_tensor = isinstance(value, Tensor)
        numbers.append(setting.neutral if is_tensor or value is None else value)
        tensors.append(value.detach() if is_tensor else None)
    return _SAMPLE(logits.detach(), *numbers, *tensors)
