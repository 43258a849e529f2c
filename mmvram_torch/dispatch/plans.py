"""One plan for each op, back end, and set of dtypes, ranks, layout classes and options."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from mmvram_kernels.interface import BadIndexError
from mmvram_torch.dispatch import outputs
from mmvram_torch.dispatch.arguments import Parameters
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.internals import check_stored, count_write, plan_allocation
from mmvram_torch.dispatch.op import Call, Launch, Op, Spec, TensorType

MOST_PLANS = 1024
"""Of one op. Plans hold no sizes, so only options that keep changing could come near it."""
# Kernels walk the dimensions other than `dim` with two strides, which is always enough up to this rank.
_ALWAYS_IN_PLACE = 3


class Plan(NamedTuple):
    """It is immutable, and holds no sizes, scratch memory or thread count."""

    op: Op
    spec: Spec
    shape: Callable[..., Any]
    launch: Launch
    pick: Callable[[tuple], tuple]
    """It gives a call's operands."""

    def run(self, call: tuple) -> Any:
        operands = self.pick(call)
        try:
            return self.launch(self.shape(self.spec, *operands), *operands)
        except BadIndexError:
            pass
        self.explain(call)

    def explain(self, call: tuple) -> NoReturn:
        """For a call whose kernel has met a bad index."""
        self.op.explain(self.spec, *self.pick(call))
        raise ValueError("an index tensor changed while the op was reading it")


def type_of(tensor: Tensor) -> TensorType:
    is_line = tensor.dim() == 1 and tensor.layout == torch.strided and not tensor.is_nested
    return TensorType(tensor.dtype, tensor.dim(), is_line and tensor.stride(0) == 1)


def operands_of(spec: Spec, names: Sequence[str]) -> Callable[[tuple], tuple]:
    """Picks them from a call."""
    positions = [names.index(name) if name in names else len(names) for name in spec.operands]
    if len(positions) > 1 and len(names) not in positions:
        return operator.itemgetter(*positions)
    pick = operator.itemgetter(*positions, 0)
    return lambda call: pick((*call, None))[:-1]


class Plans:
    """Those of one op."""

    def __init__(self, op: Op, parameters: Parameters) -> None:
        self._op, self._names, self._options = op, parameters.names, parameters.options()
        self._known: dict[tuple, Plan] = {}

    def __len__(self) -> int:
        return len(self._known)

    def plan_for(self, call: tuple) -> Plan:
        tensors = [value for value in call if isinstance(value, Tensor)]
        key = (
            *map(type, call),
            self._options(call),
            *((type_of(tensor), tensor.device, tensor.layout, tensor.is_nested) for tensor in tensors),
            backend_for(tensors[0].device) if tensors else None,
            torch.get_default_dtype(),
        )
        if (plan := self._known.get(key)) is None:
            plan = _plan(self._op, self._names, call)
            if len(self._known) >= MOST_PLANS:
                self._known.clear()
            self._known[key] = plan
        for name, value in zip(self._names, call, strict=True):
            if isinstance(value, Tensor):
                check_stored(name, value)
        return plan


def _plan(op: Op, names: tuple[str, ...], call: tuple) -> Plan:
    arguments = dict(zip(names, call, strict=True))
    spec = op.check(Call(**arguments))
    pick = operands_of(spec, names)
    shape_of = spec.shape or op.shape
    shape = shape_of(spec, *pick(call))  # so that a wrong size is reported before anything compiles
    for name, value in arguments.items():
        if isinstance(value, Tensor):
            vars(spec).setdefault(name, type_of(value))
        elif value is None or name not in spec.operands:
            vars(spec).setdefault(name, value)
    device = pick(call)[0].device
    dtype, first = (spec.dtype[0], shape[0]) if isinstance(spec.dtype, tuple) else (spec.dtype, shape)
    spec.allocate = plan_allocation(device, dtype, len(first))
    backend = backend_for(device)
    launch = op.planner(spec, backend)
    if backend.checks_first:
        launch = _checking_first(op, spec, launch)
    if arguments["out"] is not None:
        launch = _writing_out(spec, launch, [isinstance(value, Tensor) for value in pick(call)[:-1]])
    return Plan(op, spec, shape_of, launch, pick)


def _checking_first(op: Op, spec: Spec, launch: Launch) -> Launch:
    def check_and_launch(shape: Any, *operands: Any) -> Any:
        op.explain(spec, *operands)
        return launch(shape, *operands)

    return check_and_launch


def _writing_out(spec: Spec, launch: Launch, are_tensors: list[bool]) -> Launch:
    inputs = [i for i, is_tensor in enumerate(are_tensors) if is_tensor]
    names = [str(name).lower() for name in spec.operands]  # `spmv` hands its x to `_spmm` as X
    is_packed = spec.out.is_packed_line
    in_place = spec.out.rank + spec.out.dtype.is_complex <= _ALWAYS_IN_PLACE

    def check_and_launch(shape: Any, *operands: Any) -> Tensor:
        out = operands[-1]
        if out.shape != tuple(shape):
            outputs.check_fits(out, shape)
        # Contiguous tensors that lie apart are the usual case, and two comparisons tell it.
        start = out.data_ptr()
        is_contiguous = is_packed or out.is_contiguous()
        stop, apart = start + out.nbytes, is_contiguous
        for i in inputs:
            if (address := (tensor := operands[i]).data_ptr()) < stop:
                apart = apart and address + tensor.nbytes <= start and tensor.is_contiguous()
        if not apart:
            outputs.check_no_overlap(out, {names[i]: operands[i] for i in inputs})
        count_write((out,))
        if in_place or is_contiguous:
            return launch(shape, *operands)
        return out.copy_(launch(shape, *operands[:-1], out.new_empty(out.shape)))

    return check_and_launch
