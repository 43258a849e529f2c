"""Runs a method of PyG's with our `softmax` and `scatter`, for one module and one call.

PyG's methods find those functions among their globals. Replacing them there would change every model, so the
method's code is run with a copy of its globals instead.
"""

import dis
import functools
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch_geometric import nn, utils

from mmvram_torch.compat.torch_geometric.aggregation import REDUCTIONS, is_along, is_ordinary, plain, reduced
from mmvram_torch.compat.torch_geometric.calls import StandIn
from mmvram_torch.compat.torch_geometric.graphs import Cache
from mmvram_torch.compat.torch_geometric.running import is_noted, note
from mmvram_torch.compat.torch_geometric.sizes import is_small
from mmvram_torch.dispatch.backends import is_known
from mmvram_torch.dispatch.library import OPS

_METHODS = "forward", "message", "edge_update", "aggregate"


def softmax_dtype(x: Tensor) -> torch.dtype:
    """The type of PyG's result: a GPU's autocast takes `exp` in fp32."""
    is_widened = x.is_cuda and torch.is_autocast_enabled("cuda")
    return torch.promote_types(x.dtype, torch.float32) if is_widened else x.dtype


def _softmax(
    cache: Cache,
    src: Tensor,
    index: Tensor | None = None,
    ptr: Tensor | None = None,
    num_nodes: int | None = None,
    dim: int = 0,
) -> Tensor:
    if not isinstance(src, Tensor) or is_small("softmax", src.numel()):
        return utils.softmax(src, index, ptr, num_nodes, dim)
    if ptr is None and index is not None and is_along(src, index, dim) and index.numel():
        index = plain(index)
        segments = cache.targets(
            index, int(index.max()) + 1 if num_nodes is None else int(num_nodes)
        ).segments
    elif ptr is not None and _is_plain_by_offsets(src, ptr, dim):
        segments = {"offsets": plain(ptr)}
    else:
        return utils.softmax(src, index, ptr, num_nodes, dim)
    note("softmax")
    return OPS.segmented_softmax(src.to(softmax_dtype(src)), **segments, dim=dim)


def _is_plain_by_offsets(src: Tensor, ptr: Tensor, dim: int) -> bool:
    """PyG refuses offsets that leave elements out. With offsets it also takes an infinite maximum for 0."""
    if not (is_ordinary(src, ptr) and ptr.dim() == 1 and len(ptr) and -src.dim() <= dim < src.dim()):
        return False
    covers = is_known(ptr := plain(ptr), lambda: ptr[0] == 0 and ptr[-1] == src.shape[dim])
    return covers and is_known(src, lambda: src.detach().sum().isfinite())


def _scatter(
    cache: Cache, src: Tensor, index: Tensor, dim: int = 0, dim_size: int | None = None, reduce: str = "sum"
) -> Tensor:
    if dim_size is None or reduce not in REDUCTIONS or is_noted("too small") or not is_along(src, index, dim):
        return utils.scatter(src, index, dim, dim_size, reduce)
    note("reduced")
    return reduced(cache, src, index, dim_size, dim, reduce)


_OURS: dict[str, tuple[Any, Any]] = {
    "softmax": (utils.softmax, _softmax),
    "scatter": (utils.scatter, _scatter),
}


@functools.cache
def _globals_read_by(function: Any) -> frozenset[str]:
    """Those of `_OURS`. A function that writes a global would write the copy, so it is left alone."""
    if type(function) is not FunctionType or _OURS.keys().isdisjoint(function.__code__.co_names):
        return frozenset()
    steps = list(dis.get_instructions(function))
    if any(step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL") for step in steps):
        return frozenset()
    return frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL" and step.argval in _OURS)


def substituted(module: Any) -> dict[str, list[str]]:
    """By each method that calls any, the functions that we replace in it.

    Only an aggregation's scatters are replaced. Elsewhere an index is seldom used twice, so grouping loses.
    """
    found = {}
    for method in _METHODS:
        function: Any = getattr(type(module), method, None)
        if type(function) is FunctionType and (names := _globals_read_by(function)):
            wanted = names if isinstance(module, nn.Aggregation) else names - {"scatter"}
            if own := [name for name in wanted if function.__globals__.get(name) is _OURS[name][0]]:
                found[method] = own
    return found


class Substituted(StandIn):
    """It stands in for a method that calls the functions of those names."""

    def __init__(self, layer: Any, cache: Cache, method: str, names: list[str]) -> None:
        super().__init__(layer, cache)
        self.method, self.names = method, names

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function = getattr(type(self.layer), self.method)
        if torch.compiler.is_compiling():
            return function(self.layer, *args, **kwargs)
        ours = {name: functools.partial(_OURS[name][1], self.cache) for name in self.names}
        scope = function.__globals__ | ours
        twin = FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
        twin.__kwdefaults__ = function.__kwdefaults__
        return twin(self.layer, *args, **kwargs)
