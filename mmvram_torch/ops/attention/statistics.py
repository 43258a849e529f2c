"""A row's statistics are its top score and 1 / Σ exp(score - top). With no score, both are zero."""

import math

import torch
from torch import Tensor


def lse_of(statistics: Tensor) -> Tensor:
    """Each row's log Σ exp(score). `derivatives.Attend` lets the top score carry its derivative."""
    top, inverse_total = statistics.unbind(-1)
    return (top - inverse_total.detach().log()).masked_fill(inverse_total == 0, -math.inf)


def statistics_of(lse: Tensor) -> Tensor:
    """Any number will do for the top score, so this takes the one under which the weights add up to 1."""
    has_scores = lse != -math.inf
    return torch.stack([lse.where(has_scores, 0), has_scores.to(lse.dtype)], -1)
