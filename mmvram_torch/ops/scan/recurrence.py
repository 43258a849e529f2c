"""`linear_recurrence`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mmvram_torch.dispatch.backends import Backend
from mmvram_torch.dispatch.library import Route, define
from mmvram_torch.dispatch.op import SEGMENT_ARGUMENTS, Call, Launch, Op, Shape, Spec
from mmvram_torch.ops.common import jagged
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.batching import Batch, flags_by_sequence, one_by_one, vmap_by
from mmvram_torch.ops.common.checks import (
    DATA_TYPES,
    INTEGERS,
    check_tensor,
    differ,
    sum_dtype,
    working_dtype,
    wrap_dim,
)
from mmvram_torch.ops.common.groups import ANY_COUNT, GROUPS, with_groups
from mmvram_torch.ops.common.segments import (
    GROUP_ARGUMENTS,
    NAMES,
    choose,
    given_descriptors,
)
from mmvram_torch.ops.scan.derivatives import Recurrence
from mmvram_torch.ops.scan.initial import broadcast, entering, initial_shape, number_dtype
from mmvram_torch.ops.scan.sequences import plan_sequences

_ARGUMENTS = (
    f"Tensor b, {SEGMENT_ARGUMENTS}, Tensor? initial=None, *, int dim=0, bool reverse=False, "
    f"{GROUP_ARGUMENTS}"
)


def check_recurrence(call: Call) -> Spec:
    a, b, initial = call.a, call.b, call.initial
    check_tensor("b", b, DATA_TYPES)
    if a is None:
        raise TypeError("a must be a tensor or a number, got None")
    if isinstance(a, Tensor):
        check_tensor("a", a, DATA_TYPES, b)
        dtype = torch.result_type(a, b)
        highest = a if a.dim() > b.dim() else b
    else:
        dtype = torch.result_type(b, 1.0 if isinstance(a, torch.SymFloat) else a)
        highest = b
    if initial is not None:
        check_tensor("initial", initial, DATA_TYPES, b)
        if initial.dim() or not torch.can_cast(initial.dtype, dtype):  # as torch promotes
            dtype = torch.promote_types(dtype, initial.dtype)
    dim = wrap_dim(highest, call.dim, allow_scalar=False, name="b")
    descriptor = choose(call, b, per_sequence=True) if given_descriptors(call) else None
    operands = "b", descriptor and descriptor.name, "order", "a", "initial"
    factor = a.dtype if isinstance(a, Tensor) else number_dtype(a)
    facts = {"dim": dim, "rank": highest.dim(), "descriptor": descriptor, "factor": factor}
    return Spec(sum_dtype(dtype, None, None), operands, **facts)


def recurrence_shape(
    spec: Spec, b: Tensor, segments: Tensor, order: Tensor | None, a: Any, initial: Tensor | None
) -> Shape:
    shape = broadcast(a.shape, b.shape) if isinstance(a, Tensor) else b.shape
    dim = spec.dim
    descriptor = spec.descriptor
    if descriptor is not None:
        descriptor.check_fits(segments, order, shape, dim)
    if initial is None:
        return shape
    count = initial_shape(initial.shape, shape, dim, descriptor is not None)[dim]
    if descriptor is not None and differ(count, 1):
        if descriptor.per_sequence:
            raise ValueError(
                f"initial must have length 1 along dim {dim} when each sequence has its own flags, "
                f"got {count}"
            )
        descriptor._replace(room=f"the length of initial along dim {dim}").count_or(segments, count)
    return shape


def _explain(
    spec: Spec, b: Tensor, segments: Tensor, order: Tensor | None, a: Any, initial: Tensor | None
) -> None:
    if spec.descriptor is not None:
        shape = recurrence_shape(spec, b, segments, order, a, initial)
        count = _count_in_initial(spec, shape, b, segments, order, a, initial)
        descriptor = spec.descriptor._replace(room=f"the length of initial along dim {spec.dim}")
        descriptor.check_values(segments, shape[spec.dim], None if count == ANY_COUNT else count, order)


def _plan(spec: Spec, backend: Backend) -> Launch:
    dim, descriptor, dtype = spec.dim, spec.descriptor, spec.dtype
    kind, sequences_of = plan_sequences(spec, backend, spec.rank)
    terms = spec.b.dtype if spec.initial is None else dtype if dtype in INTEGERS else working_dtype(dtype)
    types = spec.factor.to_real(), terms.to_real(), dtype.to_real()
    recur = backend.plan("scan.recurrence.plan_recurrence", *types, kind, spec.reverse)
    parts = 1 + dtype.is_complex
    from_initial = None  # a GPU can often start from a state that the segments share, with no copy of b
    if spec.initial is not None and dtype.is_floating_point:
        stored = spec.factor, spec.b.dtype, dtype
        from_initial = backend.plan("scan.recurrence.plan_from_initial", *stored, kind, spec.reverse)

    def launch(
        shape: Shape, b: Tensor, segments: Tensor, order: Tensor | None, a: Any, initial: Tensor | None
    ) -> Tensor:
        result = spec.allocate(b, shape)
        if result.numel() == 0:
            if descriptor:
                descriptor.check_without_data(backend, segments, shape[dim])
            return result
        a = a if isinstance(a, Tensor) else b.new_full((), a, dtype=spec.factor)
        a, b = (t if t.shape == result.shape else t.expand(shape) for t in (a, b))
        if initial is not None:
            given = descriptor.keywords(segments, order) if descriptor else {}
            initial = initial.reshape(initial_shape(initial.shape, shape, dim, bool(given))).to(terms)
            if from_initial and initial.shape[dim] == 1:
                sequences, described = sequences_of([a, b, initial.expand(shape), result], segments, order)
                if from_initial(*sequences, described):
                    return result
            b = _with_initial(a, b, initial, Along(given, shape, dim, b.device, spec.reverse))
        tensors = [part for t in (a, b, result) for part in _parts(t)] if parts > 1 else [a, b, result]
        sequences, described = sequences_of(tensors, segments, order)
        recur(sequences[:parts], sequences[parts:-parts], sequences[-parts:], described)
        return result

    return launch


def _with_initial(a: Tensor, b: Tensor, initial: Tensor, along: Along) -> Tensor:
    """b in the type of `initial`, with each segment's first step already taken."""
    dtype, dim = initial.dtype, along.dim
    if not along.given:
        b, first = b.to(dtype, copy=True), b.shape[dim] - 1 if along.reverse else 0
        b.narrow(dim, first, 1).add_(a.narrow(dim, first, 1).to(dtype) * initial)
        return b
    try:
        states = entering(along, initial)
    except ValueError as error:
        raise ValueError(str(error).replace("length of values", "length of initial")) from None
    return torch.where(along.continues, b.to(dtype), torch.addcmul(b.to(dtype), a.to(dtype), states))


def _parts(tensor: Tensor) -> Sequence[Tensor]:
    """The real and the imaginary."""
    if tensor.is_complex():
        return torch.view_as_real(tensor).unbind(-1)
    return tensor, tensor.new_zeros(()).expand(tensor.shape)


def _batched(batch: Batch) -> Tensor:
    sample = batch.call_sample()
    dim, data = wrap_dim(sample, batch.arguments["dim"]), {}
    segmented = any(batch.arguments.get(name) is not None for name in NAMES)
    for name in batch.data:
        shape = batch.sample(name).shape
        if name == "initial":
            shape = initial_shape(shape, sample.shape, dim, segmented)
            if "flags" in batch.batched and shape[dim] != 1:
                return one_by_one(batch)
        tensor = batch.whole(name).reshape(batch.size, *[1] * (sample.dim() - len(shape)), *shape)
        # A 0-d tensor takes no part in type promotion, but a batch of them would.
        data[name] = tensor.to(torch.promote_types(sample.dtype, tensor.dtype))
    flags = flags_by_sequence(batch, sample.shape, dim)
    return batch.call(**data, **flags, dim=dim + 1).to(sample.dtype)


def _count_in_initial(
    spec: Spec, shape: Shape, b: Tensor, index: Tensor, order: Tensor | None, a: Any, initial: Tensor | None
) -> int:
    count = 1 if initial is None else initial_shape(initial.shape, shape, spec.dim, True)[spec.dim]
    return ANY_COUNT if count == 1 else count


def _recur_jagged(route: Route, arguments: dict[str, Any]) -> Tensor:
    b, initial = jagged.unwrap("b", arguments["b"]), arguments.get("initial")
    arguments = b.as_segments(arguments) | {"a": b.per_element("a", arguments["a"]), "b": b.values}
    if initial is not None and initial.dim() == b.source.dim():
        arguments["initial"] = b.per_component("initial", initial)
    return b.rewrap(route(**arguments))


def _define(schema: str) -> Route:
    return define(
        Op(
            schema=schema,
            check=check_recurrence,
            shape=recurrence_shape,
            planner=with_groups(_plan, _count_in_initial),
            explain=_explain,
            derivative=Recurrence,
            vmap=vmap_by(_batched, flags_per_sequence=True),
            bundle=GROUPS,
            jagged=("b", _recur_jagged),
        )
    )


RECURRENCE = _define(f"linear_recurrence(Tensor a, {_ARGUMENTS}) -> Tensor")
RECURRENCE_BY_NUMBER = _define(f"linear_recurrence.scalar(Scalar a, {_ARGUMENTS}) -> Tensor")
