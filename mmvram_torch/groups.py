"""What `group` gives."""

from typing import NamedTuple

from torch import Tensor

from mmvram_torch.dispatch.internals import let_programs_save


class Groups(NamedTuple):
    """Segment k's elements are `order[offsets[k]:offsets[k + 1]]`. An op takes it as `index`."""

    order: Tensor
    """[n]: every position once. Those in no segment come last."""
    offsets: Tensor
    """[segments + 1]."""


let_programs_save(Groups)
