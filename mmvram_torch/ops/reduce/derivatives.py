"""Derivatives of `segmented_reduce` and of softmax."""

import torch
from torch import Tensor

from mmvram_torch.dispatch.autograd import may_be_differentiated
from mmvram_torch.dispatch.backends import is_known
from mmvram_torch.dispatch.library import OPS
from mmvram_torch.ops.common.along import Along
from mmvram_torch.ops.common.rules import PRODUCT, SegmentRule, widened
from mmvram_torch.ops.reduce.row_derivatives import OnRows

VARIANCES = "var", "std"


class Reduce(OnRows):
    """Elements that tie for the max or min share its derivative equally, as in `torch.amax`."""

    def keeps(self) -> tuple[str, ...]:
        if self.reduce in ("max", "min", "std"):
            return "x", "result"
        return ("x",) if self.reduce in ("prod", "logsumexp", "var") else ()

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        along = self.elements(grad.device)
        if self.reduce in ("sum", "mean"):
            values = grad if self.reduce == "sum" else widened(grad) / self._lengths(along)
            return (self.gradient_of_x(along, values, None),)
        if self.gather is not None:
            return (self._through_gather(along, grad),)
        if self.reduce in VARIANCES:
            return (OPS._scaled_deviations(self.x, self._scales(along, grad), **along.given, dim=along.dim),)
        if self.reduce in ("prod", "logsumexp"):
            return (along.expand(grad) * self._slopes(along).conj(),)
        if not may_be_differentiated():
            return (OPS._extreme_backward(self.x, self.result, grad, **along.given, dim=along.dim),)
        ties, counts = self._ties(along)
        return (torch.where(ties, along.expand(widened(grad) / counts), 0),)

    def _through_gather(self, along: Along, grad: Tensor) -> Tensor:
        """Each row of x takes its share from the segments that it is in."""
        if self.reduce == "prod" or may_be_differentiated():
            (of_elements,) = self._on_copy(along).backward(grad)
            return OPS.segmented_sum(
                of_elements, index=self.gather, num_segments=self.x.shape[self.dim], dim=self.dim
            )
        own = {**along.given, "gather": self.gather, "num_segments": grad.shape[self.dim], "dim": self.dim}
        if self.reduce in VARIANCES:
            means, scales = OPS.segmented_reduce(self.x.double(), "mean", **own), self._scales(along, grad)
            return OPS._formula_sum(means, self.x, -scales, formula="y * (x - p)", **self.transposed(along))
        if self.reduce == "logsumexp":
            totals = OPS.segmented_reduce(widened(self.x), "logsumexp", **own)
            totals = totals.masked_fill(totals == -torch.inf, torch.inf)  # such a segment's slopes are 0
            return OPS._formula_sum(totals, self.x, grad, formula="y * exp(p - x)", **self.transposed(along))
        shares = grad / OPS._formula_sum(self.x, self.result, formula="1 if w * x ties", **own)
        formula = "w * y if w * p ties x"
        return OPS._formula_sum(self.result, self.x, shares, formula=formula, **self.transposed(along))

    def _on_copy(self, along: Along) -> "Reduce":
        """The rule of the same reduction, on a copy of the gathered rows."""
        ids = OPS.to_ids(**along.given, size=self.gather.shape[0])
        x = OPS.segmented_expand(self.x, index=self.gather, dim=self.dim)
        replaced = dict.fromkeys((*along.given, "gather")) | {
            "x": x,
            "index": ids.masked_fill(self.gather < 0, -1),
        }
        return Reduce(self.arguments | replaced)

    def forward(self, tangent: Tensor) -> Tensor:
        along = self.elements(tangent.device)
        tangent = widened(tangent)
        count = self.result.shape[self.dim]
        if self.reduce in ("sum", "mean"):
            sums = along.sum(tangent, count, gather=self.gather)
            return sums if self.reduce == "sum" else sums / self._lengths(along)
        if self.gather is not None:
            return self._on_copy(along).forward(
                OPS.segmented_expand(tangent, index=self.gather, dim=self.dim)
            )
        if self.reduce in VARIANCES:
            scales = self._scales(
                along, torch.ones(self.result.shape, dtype=tangent.dtype, device=tangent.device)
            )
            slopes = OPS._scaled_deviations(widened(self.x), scales, **along.given, dim=along.dim)
            return along.sum(tangent * slopes, count)
        if self.reduce in ("prod", "logsumexp"):
            return along.sum(tangent * self._slopes(along), count)
        ties, counts = self._ties(along)
        return along.sum(torch.where(ties, tangent, 0), count) / counts

    def _scales(self, along: Along, grad: Tensor) -> Tensor:
        """What turns deviations into a variance's gradient: 0 for too few elements, and for a root at 0."""
        grad = widened(grad)
        freedom = self._counts(along).to(grad.dtype) - self.correction
        divisors = freedom / 2 if self.reduce == "var" else freedom * self.result
        is_flat = freedom <= 0 if self.reduce == "var" else (freedom <= 0) | (divisors == 0)
        if may_be_differentiated():
            divisors = divisors.masked_fill(is_flat, 1)
        return (grad / divisors).masked_fill(is_flat, 0)

    def _lengths(self, along: Along) -> Tensor:
        """For a mean to divide by."""
        return self._counts(along).clamp(min=1)

    def _counts(self, along: Along) -> Tensor:
        count, given = self.result.shape[self.dim], along.given
        if self.gather is not None:
            lengths = OPS.segmented_sum(self.gather >= 0, **given, num_segments=count)
        elif type(count) is int and "offsets" in given and len(given["offsets"]) == count + 1:
            lengths = given["offsets"].diff()
        elif type(count) is int and "lengths" in given and len(given["lengths"]) == count:
            lengths = given["lengths"]
        else:
            lengths = OPS.to_lengths(**given, num_segments=count)
        return along.broadcast(lengths)

    def _slopes(self, along: Along) -> Tensor:
        """The derivative of each segment's result by each of its elements."""
        if self.reduce == "logsumexp":
            # A segment that is all -inf has no softmax. It is masked out, so its slopes are 0.
            x = widened(self.x)
            if x.numel() and is_known(x, lambda: x.detach().min() > -torch.inf):
                return OPS.segmented_softmax(x, **along.given, dim=along.dim)
            counts = along.sum(x != -torch.inf, self.result.shape[self.dim], out_dtype=torch.float32)
            is_masked = along.expand(counts == 0)
            softmax = OPS.segmented_softmax(x.masked_fill(is_masked, 0), **along.given, dim=along.dim)
            return softmax.masked_fill(is_masked, 0)
        x = widened(self.x, PRODUCT)
        return along.scan(x, op="prod", exclusive=True) * along.backwards.scan(x, op="prod", exclusive=True)

    def _ties(self, along: Along) -> tuple[Tensor, Tensor]:
        x = self.x.detach()
        ties = (x == along.expand(self.result.detach())) | x.isnan()
        return ties, along.sum(ties, self.result.shape[self.dim]).clamp(min=1)


class Softmax(SegmentRule):
    def keeps(self) -> tuple[str, ...]:
        return ("result",)

    def backward(self, grad: Tensor) -> tuple[Tensor]:
        along = self.along(grad.device)
        if not may_be_differentiated():
            return (OPS._softmax_backward(grad, self.result, **along.given, dim=along.dim, log=self.log),)
        if not self.log:  # its Jacobian is symmetric
            return (self.forward(grad),)
        grad = widened(grad)
        return (along.covered(grad - widened(self.result).exp() * along.totals(grad)),)

    def forward(self, tangent: Tensor) -> Tensor:
        along = self.along(tangent.device)
        tangent = widened(tangent)
        y = widened(self.result)
        centred = along.covered(tangent - along.totals(tangent * (y.exp() if self.log else y)))
        return centred if self.log else y * centred
