"""PyG's norms by graph. Their scales are worked out for each graph, so the nodes are passed over less."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric import nn

from mmvram_torch.compat.torch_geometric.aggregation import is_along, plain
from mmvram_torch.compat.torch_geometric.calls import StandIn
from mmvram_torch.compat.torch_geometric.graphs import Targets
from mmvram_torch.compat.torch_geometric.running import note
from mmvram_torch.compat.torch_geometric.sizes import leaves_to_pyg
from mmvram_torch.compat.torch_geometric.substitutes import softmax_dtype
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.rules import widened


def _means(graphs: Targets, x: Tensor, times: Tensor | None = None) -> Tensor:
    """Of x, or of its products with `times`. An empty graph's are 0."""
    return OPS.segmented_sum(x, **graphs.plainest_segments, weights=times) / graphs.degrees(x)


def _centred(graphs: Targets, x: Tensor, means: Tensor) -> Tensor:
    return x + OPS.segmented_expand(-means, **graphs.plainest_segments, size=x.shape[0])


def _scaled(graphs: Targets, x: Tensor, scales: Tensor, norm: Any = None) -> Tensor:
    """With the norm's weight and bias, if it has both."""
    is_affine = norm is not None and norm.weight is not None and norm.bias is not None
    scales = scales * norm.weight if is_affine else scales
    result = OPS.segmented_expand(scales.expand(-1, x.shape[1]), **graphs.plainest_segments, weights=x)
    return result + norm.bias if is_affine else result


def _graph_norm(norm: Any, graphs: Targets, x: Tensor) -> Tensor:
    x = _centred(graphs, x, _means(graphs, x) * norm.mean_scale)
    return _scaled(graphs, x, (_means(graphs, x, x) + norm.eps).rsqrt(), norm)


def _instance_norm(norm: Any, graphs: Targets, x: Tensor) -> Tensor:
    if norm.running_mean is None and norm.running_var is None:
        result = OPS.segmented_normalize(x, **graphs.plainest_segments, eps=float(norm.eps))
        return result if norm.weight is None or norm.bias is None else result * norm.weight + norm.bias
    x = _centred(graphs, x, means := _means(graphs, x))
    variances = _means(graphs, x, x)
    if norm.running_mean is not None:
        norm.running_mean = _moved(norm.running_mean, means, norm.momentum)
    if norm.running_var is not None:
        counts = graphs.degrees(x)
        norm.running_var = _moved(
            norm.running_var, variances * counts / (counts - 1).clamp(min=1), norm.momentum
        )
    return _scaled(graphs, x, (variances + norm.eps).rsqrt(), norm)


def _moved(running: Tensor, by_graph: Tensor, momentum: float) -> Tensor:
    return (1 - momentum) * running + momentum * by_graph.mean(0)


def _layer_norm(norm: Any, graphs: Targets, x: Tensor) -> Tensor:
    x = _centred(graphs, x, _means(graphs, x).mean(1, keepdim=True))
    return _scaled(graphs, x, (_means(graphs, x, x).mean(1, keepdim=True) + norm.eps).rsqrt(), norm)


def _pair_norm(norm: Any, graphs: Targets, x: Tensor) -> Tensor:
    x = _mean_subtraction(norm, graphs, x)
    if norm.scale_individually:
        return x * (norm.scale / (norm.eps + x.norm(2, -1, keepdim=True)))
    return _scaled(graphs, x, norm.scale * (_means(graphs, x, x).sum(1, keepdim=True) + norm.eps).rsqrt())


def _mean_subtraction(_: Any, graphs: Targets, x: Tensor) -> Tensor:
    return _centred(graphs, x, _means(graphs, x))


# By a norm's method `forward`, so that a subclass with one of its own is left out.
NORMS: dict[Any, Callable[[Any, Targets, Tensor], Tensor]] = {
    nn.GraphNorm.forward: _graph_norm,
    nn.InstanceNorm.forward: _instance_norm,
    nn.LayerNorm.forward: _layer_norm,
    nn.PairNorm.forward: _pair_norm,
    nn.MeanSubtractionNorm.forward: _mean_subtraction,
}
_CENTRING = nn.PairNorm, nn.MeanSubtractionNorm
NORM_CLASSES = nn.GraphNorm, nn.InstanceNorm, nn.LayerNorm, *_CENTRING


def reduces_by_graph(norm: Any) -> bool:
    if isinstance(norm, nn.InstanceNorm):
        return norm.training or not norm.track_running_stats
    return not isinstance(norm, nn.LayerNorm) or norm.mode == "graph"


class Normalizer(StandIn):
    """It stands in for one norm's method `forward`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        norm, forward = self.layer, type(self.layer).forward
        names = "x", "batch", "dim_size" if isinstance(norm, nn.MeanSubtractionNorm) else "batch_size"
        if len(args) <= len(names) and kwargs.keys() <= {*names[len(args) :]}:
            given = *args, *(kwargs.get(name) for name in names[len(args) :])
            if not torch.compiler.is_compiling() and (result := self._normalized(*given)) is not None:
                note("normalized")
                return result
        return forward(norm, *args, **kwargs)

    def _normalized(self, x: Any, batch: Any, size: Any) -> Tensor | None:
        norm = self.layer
        if not (is_along(x, batch, 0) and x.dim() == 2 and x.numel() and reduces_by_graph(norm)):
            return None
        if leaves_to_pyg("centring" if isinstance(norm, _CENTRING) else "norm", x.numel()):
            return None
        # Autocast would give each norm a type of its own, and running statistics would keep our wider one.
        if x.itemsize == 2 and (softmax_dtype(x) != x.dtype or getattr(norm, "track_running_stats", False)):
            return None
        dtype = x.dtype
        for name in ("weight", "bias", "mean_scale"):
            if (parameter := getattr(norm, name, None)) is not None:
                if parameter.shape != x.shape[1:]:
                    return None
                dtype = torch.promote_types(dtype, parameter.dtype)
        batch = plain(batch)
        graphs = self.cache.targets(batch, int(batch.max()) + 1 if size is None else int(size))
        return NORMS[type(norm).forward](norm, graphs, widened(x, dtype)).to(dtype)
