"""Takes DTensors apart into shards that line up, and puts the result together."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial, Placement, Replicate, Shard

from mmvram_torch.dispatch.internals import make_contiguous_strides_for
from mmvram_torch.ops.common.checks import check_shape, check_vector


class Layout:
    """How a call's result lies on the mesh: as the first of the `data` that is sharded does, on each axis."""

    def __init__(self, data: Sequence[Any], shape: Sequence[int], dim: int, group: Any) -> None:
        if group is not None:
            raise ValueError("group must be None with a DTensor, whose mesh names the ranks; got a group")
        sources = [tensor for tensor in data if isinstance(tensor, DTensor)]
        self._source = sources[0]
        self.mesh, self.shape, self.dim = self._source.device_mesh, tuple(shape), dim
        self.cuts: list[int | None] = [None] * self.mesh.ndim
        """The dimension that each axis of the mesh cuts."""
        for source in reversed(sources):
            self._check_mesh("a", source)
            for axis, placement in enumerate(source.placements):
                if isinstance(placement, Shard):  # which a strided shard is not
                    cut = operator.index(placement.dim) + len(shape) - source.dim()  # never symbolic
                    if source.shape[cut - len(shape)] == shape[cut]:
                        self.cuts[axis] = cut
                elif not (placement.is_replicate() or placement.is_partial()):
                    raise ValueError(
                        f"a DTensor must be Shard, Replicate or Partial on each axis, got {placement!r}"
                    )
        self.placements = _placements(self.cuts)
        self.group = ",".join(
            [self.mesh.get_group(axis).group_name for axis, cut in enumerate(self.cuts) if cut == dim]
        )
        """The ranks that share the scanned dimension, or "" if each has all of it."""

    def shard(self, name: str, tensor: Any, dims: Sequence[int | None] | None = None) -> Any:
        """This rank's part of a whole tensor or a DTensor. `dims` are the result's that its own stand for."""
        if not isinstance(tensor, Tensor):
            return tensor
        if dims is None:
            dims = range(len(self.shape) - tensor.dim(), len(self.shape))
        own = {dim: i for i, dim in enumerate(dims) if dim is not None and tensor.shape[i] == self.shape[dim]}
        placements: list[Placement] = []
        of_gradient: list[Placement] = []
        for cut in self.cuts:
            placements.append(Shard(own[cut]) if cut in own else Replicate())
            # Where it is broadcast over a cut, each rank finds only a part of its gradient.
            of_gradient.append(placements[-1] if cut is None or cut in own else Partial())
        if not isinstance(tensor, DTensor):
            tensor = DTensor.from_local(tensor, self.mesh, [Replicate()] * self.mesh.ndim, run_check=False)
        self._check_mesh(name, tensor)
        if tuple(tensor.placements) != tuple(placements):
            tensor = tensor.redistribute(placements=placements)
        return tensor.to_local(grad_placements=of_gradient)

    def flags(self, flags: Tensor | None) -> Tensor | None:
        """A plain tensor that is too small to be all the flags is taken for this rank's own."""
        if flags is None:
            return None
        whole = (self.shape[self.dim],) if flags.dim() == 1 else self.shape
        if not isinstance(flags, DTensor) and tuple(flags.shape) != whole:
            return flags
        if flags.dim() == 1:
            check_vector("flags", flags, whole[0], f"x along dim {self.dim}")
            return self.shard("flags", flags, [self.dim])
        check_shape("flags", flags, whole)
        return self.shard("flags", flags)

    def target(self, out: Tensor | None) -> Tensor | None:
        if out is None:
            return None
        if not isinstance(out, DTensor):
            raise TypeError(f"out must be a DTensor, as x is, got {type(out).__name__}")
        self._check_mesh("out", out)
        if tuple(out.placements) != self.placements:
            raise ValueError(f"out must have the placements {self.placements}, got {out.placements}")
        return out.to_local()

    def whole(self, result: Tensor) -> Tensor:
        shape = list(self.shape)
        if not self.group:
            shape[self.dim] = result.shape[self.dim]
        return _assemble(result, self._source, self.cuts, shape)

    def _check_mesh(self, name: str, tensor: DTensor) -> None:
        if tensor.device_mesh != self.mesh:
            raise ValueError(f"{name} must be on the data's mesh, {self.mesh}, got {tensor.device_mesh}")


def _placements(cuts: Sequence[int | None]) -> tuple[Placement, ...]:
    return tuple(Replicate() if cut is None else Shard(cut) for cut in cuts)


@torch.compiler.allow_in_graph  # Dynamo would pass `from_local` only a constant shape
def _assemble(part: Tensor, beside: DTensor, cuts: Sequence[int | None], shape: Sequence[int]) -> Tensor:
    strides = make_contiguous_strides_for(tuple(shape))
    return DTensor.from_local(
        part, beside.device_mesh, _placements(cuts), run_check=False, shape=torch.Size(shape), stride=strides
    )
