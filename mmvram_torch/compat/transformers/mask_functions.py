"""Reads the functions by which transformers describes a mask, as bounds for each query."""

from typing import Any, NamedTuple

import torch

from mmvram_torch.compat.transformers.sequences import FAR, Sequences


class Reading(NamedTuple):
    sequences: Sequences
    is_causal: bool
    is_whole: bool
    """Whether the bounds say all that the function does. If not, it must be evaluated for every pair."""


def narrowed(sequences: Sequences, arguments: dict[str, Any]) -> Reading:
    """`arguments` are those of a call for a mask."""
    from transformers.masking_utils import bidirectional_mask_function, causal_mask_function

    function = arguments["mask_function"]
    if function is causal_mask_function:
        return Reading(sequences._replace(stop=sequences.stop.minimum(sequences.query + 1)), True, True)
    if function is bidirectional_mask_function:
        return Reading(sequences, False, True)
    if torch.compiler.is_compiling() and _is_only_packed(arguments):
        return Reading(_probed(sequences, function, arguments["batch_size"]), False, True)
    return _by_parts(sequences, function)


@torch.compiler.disable  # the compiler cannot look into a closure
def _by_parts(sequences: Sequences, function: Any) -> Reading:
    is_causal, is_whole = False, True
    for name, value in _parts(function):
        query, _, _, first, stop = sequences
        if name == "causal_mask_function":
            sequences = sequences._replace(stop=stop.minimum(query + 1))
            is_causal = True
        elif name == "sliding_window_overlay":
            sequences = sequences._replace(first=first.maximum(query - value + 1))
        elif name == "sliding_window_bidirectional_overlay":
            sequences = sequences._replace(
                first=first.maximum(query - value), stop=stop.minimum(query + value + 1)
            )
        elif name == "packed_sequence_mask_function":
            sequences = sequences.split(value.diff(prepend=value[:, :1]) != 0)
        elif name != "bidirectional_mask_function":
            is_whole = False
    return Reading(sequences, is_causal, is_whole)


def _parts(function: Any) -> list[tuple[str, Any]]:
    """Those that must all hold, each as its name and the value that it was made with."""
    if getattr(function, "__module__", "") != "transformers.masking_utils":
        return [("unknown", None)]
    name = function.__qualname__.partition(".")[0]
    cells = function.__closure__ or ()
    held = {each: cell.cell_contents for each, cell in zip(function.__code__.co_freevars, cells, strict=True)}
    if name == "and_masks":
        return [part for inner in held["mask_functions"] for part in _parts(inner)]
    if name == "remap_positions_for_packed_sequence":  # within a document, no distance changes
        return _parts(held["mask_function"])
    return [(name, next(iter(held.values()), None))]


def _is_only_packed(arguments: dict[str, Any]) -> bool:
    """The other reasons to join functions show as `local_size` (a window or chunks) or as `use_vmap`."""
    return (
        arguments["mask_function"].__name__ == "and_mask"
        and all(arguments.get(name) is None for name in ("attention_mask", "local_size"))
        and arguments.get("use_vmap") is False
        and arguments["q_length"] == arguments["kv_length"]
    )


def _probed(sequences: Sequences, function: Any, batch: int) -> Sequences:
    """A document starts where a token cannot see the one before. Sight ends where one cannot see ahead."""
    query = sequences.query
    rows = torch.arange(batch, device=query.device)[:, None]
    last = query.shape[1] - 1
    sees_previous, sees_next = (function(rows, 0, query, (query + step).clamp(0, last)) for step in (-1, 1))
    stop = (query + 1).where(~sees_next, FAR).flip(1).cummin(1).values.flip(1)
    return sequences._replace(stop=sequences.stop.minimum(stop)).split(~sees_previous)
