"""Keeps DDP and FSDP from taking a rank's own shard for one of several equal copies."""

import functools
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

import mmvram_torch as mm
from mmvram_torch.dispatch.internals import process_group
from mmvram_torch.dispatch.wrappers import MANAGED_BY_FSDP, exempt_from_broadcasts
from mmvram_torch.sparse.replicas import hide_from_ddp

_AVERAGED = WeakIdKeyDictionary()


class OwnRows(mm.SparseMatrix):
    """A rank's rows. A model's `parameters()` has their values, for its optimiser, but FSDP does not."""

    _is_replicated_matrix = False

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Parameter]]:
        """FSDP shards what each module lists without recursion."""
        return super().named_parameters(prefix, recurse, remove_duplicate) if recurse else iter(())


class Sharded(nn.Module):
    """A module whose buffers and parameters differ from rank to rank.

    Its gradients come from every rank's loss, as a sum. DDP and FSDP give the other parameters the gradient
    of the losses' mean, so under them these are divided to match.
    """

    _averages = False

    @property
    def _group(self) -> str:
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == MANAGED_BY_FSDP:
            self._join("FSDP", None)

    def _own_tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def _join(self, wrapper: str, group: Any) -> None:
        ours, theirs = (
            sorted(dist.get_process_group_ranks(each))
            for each in (process_group(self._group), group or dist.group.WORLD)
        )
        if ours != theirs and any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                f"under {wrapper}, a matrix that is trained must be sharded over the ranks {theirs}, "
                f"got {ours}: nothing would keep its copies equal"
            )
        if not self._averages:
            self.register_load_state_dict_post_hook(_mark_again)
        self._averages = True
        self._mark_tensors()

    def _mark_tensors(self) -> None:
        """Again whenever they may have been replaced."""
        if not self._averages:
            return
        exempt_from_broadcasts(self._own_tensors())
        for parameter in self.parameters():
            if parameter.dtype.is_floating_point or parameter.dtype.is_complex:
                _average_gradients(parameter, process_group(self._group).size())

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        super()._apply(*arguments, **options)
        self._mark_tensors()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A copy is in no wrapper."""
        return {name: value for name, value in super().__getstate__().items() if name != "_averages"}


def _mark_again(shard: Sharded, _: Any) -> None:
    shard._mark_tensors()


def _average_gradients(parameter: nn.Parameter, ranks: int) -> None:
    if parameter not in _AVERAGED:
        was_trained = parameter.requires_grad  # a frozen one may thaw
        parameter.requires_grad_().register_hook(functools.partial(_share, ranks))
        _AVERAGED[parameter.requires_grad_(was_trained)] = True


def _share(ranks: int, grad: Tensor | None) -> Tensor | None:
    return None if grad is None else grad / ranks


def _tensors_of_shards(model: nn.Module, group: Any) -> Iterator[Tensor]:
    for module in model.modules():
        if isinstance(module, Sharded):
            module._join("DistributedDataParallel", group)
            yield from module._own_tensors()


hide_from_ddp(_tensors_of_shards)
