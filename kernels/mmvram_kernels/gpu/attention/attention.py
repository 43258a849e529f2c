"""Launches attention over block patterns. Each sum has one owner, so no pass needs atomics."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mmvram_kernels import dropout
from mmvram_kernels.gpu.attention import settings
from mmvram_kernels.gpu.attention.backward import attend_backward_kernel
from mmvram_kernels.gpu.attention.forward import attend_kernel
from mmvram_kernels.gpu.runtime.config import Config
from mmvram_kernels.gpu.runtime.launch import Gpu, launcher
from mmvram_kernels.gpu.runtime.workspace import plan_workspace
from mmvram_kernels.interface import Attended, Attention, Blocks, Step, accumulator


class _Settings(NamedTuple):
    """Those of one pass, for heads of some width and blocks of some side."""

    padded: int
    v_padded: int
    most_rows: int
    fast: dict[int, Config | None]
    """By the height of the schedule's tiles."""
    finishing: Config


def rows_of(tensor: Tensor) -> tuple:
    """The fields of a `Rows`."""
    batch_stride, head_stride, stride, _ = tensor.stride()
    return tensor, batch_stride, head_stride, stride


def sinks_of(inputs: Attention) -> tuple | None:
    return None if inputs.sinks is None else (inputs.sinks, *inputs.sinks.stride(), 0)


def scale_and_cap(inputs: Attention) -> tuple[float, float]:
    """As `softmax.scored` takes them."""
    return (inputs.scale, 1.0) if inputs.softcap is None else (inputs.scale / inputs.softcap, inputs.softcap)


def plan_attend(gpu: Gpu, dtype: torch.dtype) -> Step:
    launch_pass = _plan_pass(gpu, dtype, "forward")

    def attend(inputs: Attention, by_query: Blocks, out: Tensor, statistics: Tensor) -> None:
        rows = map(rows_of, (inputs.q, inputs.k, inputs.v, out))
        launch_pass(inputs, by_query, False, *rows, statistics, sinks_of(inputs))

    return attend


def plan_attend_backward(gpu: Gpu, dtype: torch.dtype) -> Step:
    by_query, by_key = _plan_pass(gpu, dtype, "by query"), _plan_pass(gpu, dtype, "by key")

    def attend_backward(
        inputs: Attention,
        blocks: tuple[Blocks, Blocks],
        attended: Attended,
        gradients: list[Tensor],
        bias_gradient: Tensor | None,
    ) -> None:
        q, k, v, grad, result, dq, dk, dv = map(rows_of, (*inputs[:3], *attended[:2], *gradients))
        saved = attended.statistics, attended.statistics.new_empty(attended.statistics.numel() // 2)
        by_query(inputs, blocks[0], False, q, k, grad, v, dq, result, *saved, attended.lse_grad, None, False)
        of_bias = bias_gradient is not None
        by_key(inputs, blocks[1], of_bias, k, q, v, grad, dk, dv, *saved, None, bias_gradient, True)

    return attend_backward


def _plan_pass(gpu: Gpu, dtype: torch.dtype, which: settings.Pass) -> Callable[..., None]:
    """`launch_pass(inputs, blocks, of_bias, *leading)` makes both launches.

    `leading` are the kernel's arguments between FINISHES and `checks`.
    """
    is_forward, is_by_key = which == "forward", which == "by key"
    kernel = attend_kernel if is_forward else attend_backward_kernel
    launch_fast, launch_finishing = launcher(gpu, kernel), launcher(gpu, kernel)
    kinds_of_part = 2 if is_forward else 3
    allocate_checks = plan_workspace(gpu.device, accumulator(dtype))
    allocate_parts = plan_workspace(gpu.device, *[accumulator(dtype)] * kinds_of_part)

    @functools.cache
    def settings_for(target: str, width: int, v_width: int, is_plain: bool, side: int) -> _Settings:
        padded = settings.padded(width), settings.padded(v_width)
        fast = {
            height: settings.fast_config(target, dtype, max(padded), which, is_plain, height, side)
            for height in (side, 2 * side)
        }
        tallest = max(config.rows if config else side for config in fast.values())
        return _Settings(*padded, max(tallest, side), fast, settings.finishing_config(dtype, max(padded)))

    def launch_pass(inputs: Attention, blocks: Blocks, of_bias: bool, *leading: Any) -> None:
        q, _, v, given, dropout_keys, _, dropout_p, softcap, _ = inputs
        (batch, heads, queries, width), (_, key_heads, keys, v_width) = q.shape, v.shape
        own_heads, own_length, other_length = (
            (key_heads, keys, queries) if is_by_key else (heads, queries, keys)
        )
        side, is_plain = blocks.masks.shape[1], given is dropout_keys is softcap is None and not of_bias
        padded, v_padded, most_rows, by_height, finishing = settings_for(
            gpu.target(), width, v_width, is_plain, side
        )
        tasks, wholes, others, masks, height, slots = blocks.schedule(most_rows)
        fast = by_height[height]
        copies = 1 if blocks.batch_stride else batch

        checks, parts = None, [None] * kinds_of_part
        if fast:
            (checks,) = allocate_checks(batch * own_heads * own_length)
        if fast and slots:
            widths = (
                (v_padded, 2) if is_forward else (padded, v_padded * is_by_key, heads // key_heads * of_bias)
            )
            arrays = allocate_parts(*(copies * own_heads * slots * height * each for each in widths))
            parts = [array if each else None for array, each in zip(arrays, widths, strict=True)]
        mask = None if given is None else (given, *(given.mT if is_by_key else given).stride())
        dropping = (dropout.gain(dropout_p), dropout.threshold(dropout_p)) if dropout_p else (1.0, 0)
        arguments = (
            *(*leading, checks, *parts, others, masks, slots, mask, dropout_keys),
            *(heads, heads // key_heads, own_length, other_length),
            *(*scale_and_cap(inputs), *dropping),
            *(height, side, width, v_width, padded, v_padded, softcap is not None),
        )
        rows = copies * own_heads * height
        if fast:
            count = tasks.shape[0]
            launch_fast(fast, count * rows // fast.rows, tasks, count, False, *arguments)
        count = wholes.shape[0]
        launch_finishing(finishing, count * rows // finishing.rows, wholes, count, True, *arguments)

    return launch_pass
