"""Attention over any pattern, by SDDMM, segmented softmax and SpMM. It holds a score for each pair."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mmvram_kernels import dropout
from mmvram_kernels.interface import Attention
from mmvram_kernels.memory import distinct
from mmvram_torch.dispatch.backends import backend_for
from mmvram_torch.dispatch.broadcasting import summed_to
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.checks import working_dtype
from mmvram_torch.ops.sparse.structure import Structure


class Unfused:
    """Tensors are [batch, heads of k, queries' heads for each, ...]."""

    def __init__(self, inputs: Attention, structure: Structure, with_lse: bool = False) -> None:
        self._inputs, self._structure, self._dtype = inputs, structure, working_dtype(inputs.q.dtype)
        self._q, self._k, self._v = self._grouped(inputs.q), inputs.k.unsqueeze(2), inputs.v.unsqueeze(2)
        scores, self._excluded = self._sample(self._q, self._k).mul_(inputs.scale), None
        self._cap_slopes = None
        if inputs.softcap is not None:
            self._cap_slopes = 1 - scores.div_(inputs.softcap).tanh_().square()
            scores.mul_(inputs.softcap)
        if inputs.mask is not None:
            mask = distinct(inputs.mask)
            given = mask[:, :, *self._positions(mask.shape)].expand(*inputs.q.shape[:2], len(structure.col))
            given = self._grouped(given)
            self._excluded = ~given if given.dtype == torch.bool else given == -math.inf
            scores = (scores if given.dtype == torch.bool else scores.add_(given)).masked_fill_(
                self._excluded, -math.inf
            )
        weights = OPS.segmented_softmax(scores, offsets=structure.crow, dim=-1)
        self._weights = weights.masked_fill_(scores == -math.inf, 0)  # a row of nothing else gave NaN
        self.lse: Tensor | None = None
        """[batch, heads, queries], if it was asked for or there are sinks."""
        if with_lse or inputs.sinks is not None:
            lse = OPS.segmented_reduce(scores, "logsumexp", offsets=structure.crow, dim=-1)
            self.lse = (lse if inputs.sinks is None else self._share_with_sinks(lse, inputs.sinks)).flatten(
                1, 2
            )

    def _share_with_sinks(self, lse: Tensor, sinks: Tensor) -> Tensor:
        """Takes the sinks' share from the weights, and gives the lse with them."""
        whole = lse.logaddexp(self._grouped(sinks).to(self._dtype)[..., None])
        self._weights *= self._for_each_pair((lse - whole).exp_().masked_fill_(lse == -math.inf, 0))
        return whole

    def _for_each_pair(self, by_query: Tensor) -> Tensor:
        return by_query.index_select(3, self._rows)

    def forward(self) -> Tensor:
        return self._weigh(self._dropped(self._weights), self._v).flatten(1, 2)

    def backward(
        self, grad: Tensor, lse_grad: Tensor | None, mask_shape: Sequence[int] | None
    ) -> list[Tensor]:
        grad, keys = self._grouped(grad), self._k.shape[3]
        slopes = self._included(self._dropped(self._sample(grad, self._v)))
        slopes = OPS._softmax_backward(slopes, self._weights, offsets=self._structure.crow, dim=-1)
        if lse_grad is not None:
            slopes += self._weights * self._for_each_pair(self._grouped(lse_grad))
        slopes = self._included(slopes)
        uncapped = slopes if self._cap_slopes is None else self._included(slopes * self._cap_slopes)
        gradients = [
            self._weigh(uncapped, self._k).flatten(1, 2).mul_(self._inputs.scale),
            self._per_key_head(self._weigh(uncapped, self._q, keys)).mul_(self._inputs.scale),
            self._per_key_head(self._weigh(self._dropped(self._weights), grad, keys)),
        ]
        if mask_shape is None:
            return gradients
        row, col = self._positions(mask_shape)
        slopes = summed_to(slopes.flatten(1, 2), (*mask_shape[:2], len(col)))
        index = row * mask_shape[3] + col
        return [
            *gradients,
            OPS.segmented_sum(slopes, index=index, num_segments=math.prod(mask_shape[2:]), dim=2).view(
                mask_shape
            ),
        ]

    def _per_key_head(self, gradient: Tensor) -> Tensor:
        return summed_to(gradient, (*gradient.shape[:2], 1, *gradient.shape[3:])).squeeze(2)

    def _grouped(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(1, (self._inputs.k.shape[1], -1))

    @functools.cached_property
    def _rows(self) -> Tensor:
        crow, col, _ = self._structure
        return OPS.segmented_expand(
            torch.arange(len(crow) - 1, device=col.device), offsets=crow, size=len(col)
        )

    def _positions(self, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Where each pair lies in the last two dimensions of a mask, which may broadcast."""
        return self._rows * (shape[2] > 1), self._structure.col.long() * (shape[3] > 1)

    @functools.cached_property
    def _gains(self) -> Tensor:
        assert self._inputs.dropout_keys is not None
        first, second = self._for_each_pair(self._grouped(self._inputs.dropout_keys)).unbind(4)
        kept = dropout.kept(first, second, self._structure.col.int(), self._inputs.dropout_p)
        return kept.to(self._dtype).mul_(dropout.gain(self._inputs.dropout_p))

    def _dropped(self, weights: Tensor) -> Tensor:
        return weights if self._inputs.dropout_keys is None else weights * self._gains

    def _included(self, slopes: Tensor) -> Tensor:
        return slopes if self._excluded is None else slopes.masked_fill_(self._excluded, 0)

    def _sample(self, by_query: Tensor, by_key: Tensor) -> Tensor:
        return OPS._sddmm(P=by_query, Q=by_key, out_dtype=self._dtype, **self._structure.arguments())

    def _weigh(self, weights: Tensor, rows: Tensor, transposed_rows: int | None = None) -> Tensor:
        """An Inf or a NaN must not pass through the zero weight of a pair that the mask excludes."""
        product = functools.partial(OPS._spmm, transposed_rows=transposed_rows, **self._structure.arguments())
        result = product(values=weights, X=rows)
        if self._excluded is None or backend_for(rows.device).is_known(lambda: result.isfinite().all()):
            return result
        reached = product(values=(~self._excluded).to(self._dtype), X=(~rows.isfinite()).to(self._dtype)) > 0
        return result.where(reached, product(values=weights, X=rows.nan_to_num(0, 0, 0)))
