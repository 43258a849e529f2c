"""`Moments` as a chain of a back end's other steps: each segment's mean, and then its deviations from that.

All of it is in fp64, where the mean of narrower data keeps the digits that its deviations are made of.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mmvram_kernels.interface import (
    SUM,
    VECTOR,
    Epilogue,
    Moments,
    Prologue,
    Step,
    View,
    accumulator,
    packed_view,
)
from mmvram_kernels.memory import empty, new_totals
from mmvram_kernels.passes import offsets_without_skipped

_WIDE = torch.float64
_INVERSE_ROOT: Epilogue = "1 / sqrt(variance + eps)"


def plan_moments_passes(
    plan_reduce: Callable[..., Step],
    plan_finish: Callable[..., Step],
    plan_expand: Callable[..., Step],
    moments: Moments,
) -> Step:
    """It gives the step of a back end's `plan_moments`."""
    result, x_type, y_type, index, pads = moments

    @functools.cache
    def reduction(terms: Prologue, out: torch.dtype = _WIDE) -> Step:
        return plan_reduce(terms, out, index, SUM, VECTOR)

    @functools.cache
    def finishing(epilogue: Epilogue, out: torch.dtype = _WIDE) -> Step:
        return plan_finish(_WIDE, out, torch.int64 if pads else index, epilogue)

    @functools.cache
    def expansion(terms: Prologue, out: torch.dtype = x_type) -> Step:
        return plan_expand(terms, out, index)

    def sums_of(terms: Prologue, offsets: Tensor, x: View, y: Any = None, p: Any = None) -> View:
        reduction(terms)(sums := new_totals(x, offsets, _WIDE), offsets, x, y, p)
        return sums

    def averaged(sums: View, counted: Tensor) -> View:
        finishing("total / length")(sums, sums, counted, None, 0)
        return sums

    elements = Prologue("w * x", x_type, wide=_WIDE) if pads else Prologue("x", x_type)
    deviations = Prologue("x - p", x_type, p=_WIDE)
    squares = Prologue("square(x - p)", x_type, p=_WIDE)
    scaled = Prologue("(x - p) * q", x_type, p=_WIDE, q=_WIDE)

    def means_of(offsets: Tensor, x: View, counted: Tensor) -> View:
        means = averaged(sums_of(elements, offsets, x), counted)
        if x_type == _WIDE:  # its sum has no digits to spare, so a second pass takes back the roundings
            means.tensor.add_(averaged(sums_of(deviations, offsets, x, None, means), counted).tensor)
        return means

    def standardization(offsets: Tensor, x: View, correction: float, eps: float) -> tuple[View, View]:
        """The means, and the factors that give the deviations a variance of 1."""
        means = means_of(offsets, x, offsets)
        scales = sums_of(squares, offsets, x, None, means)
        finishing(_INVERSE_ROOT)(scales, scales, offsets, None, math.nan, correction, eps)
        return means, scales

    def variances(out: View, offsets: Tensor, x: View, _: None, correction: float, too_few: float) -> None:
        counted = offsets
        if pads:
            counted = offsets_without_skipped(reduction(Prologue("x", torch.bool), torch.int64), offsets, x)
        sums = sums_of(squares, offsets, x, None, means_of(offsets, x, counted))
        finish = finishing("variance" if result == "var" else "sqrt(variance)", x_type)
        finish(sums, out, counted, None, too_few, correction)

    def scaled_deviations(out: View, offsets: Tensor, x: View, scales: View, *_: float) -> None:
        expansion(scaled._replace(q=y_type))(out, offsets, x, None, means_of(offsets, x, offsets), scales)

    def normalized(out: View, offsets: Tensor, x: View, _: None, correction: float, eps: float) -> None:
        expansion(scaled)(out, offsets, x, None, *standardization(offsets, x, correction, eps))

    def gradient(out: View, offsets: Tensor, x: View, grad: View, correction: float, eps: float) -> None:
        """It scales what is left of `grad` without its parts along the deviations and along a constant."""
        means, scales = standardization(offsets, x, correction, eps)
        slopes = sums_of(Prologue("y * (x - p)", x_type, y_type, _WIDE), offsets, x, grad, means)
        finishing("variance")(slopes, slopes, offsets, None, math.nan, correction)
        slopes.tensor.mul_(scales.tensor).mul_(scales.tensor)
        rest = packed_view(empty(offsets, x[4:], rest_type := accumulator(x_type)), *x[4:])
        without_slope = expansion(Prologue("y - (x - p) * q", x_type, y_type, _WIDE, _WIDE), rest_type)
        without_slope(rest, offsets, x, grad, means, slopes)
        levels = averaged(sums_of(Prologue("x", y_type), offsets, grad), offsets)
        expansion(scaled._replace(x=rest_type))(out, offsets, rest, None, levels, scales)

    by_element: dict[str, Step] = {
        "scaled deviations": scaled_deviations,
        "normalized": normalized,
        "gradient": gradient,
    }
    return by_element.get(result, variances)
