"""The sizes below which PyG's own code is quicker, since each of our ops costs the host more than torch's."""

from mmvram_torch.compat.torch_geometric.running import note
from mmvram_torch.dispatch.internals import is_recorded

# In elements of the messages, scores or features that a job goes over. About there the two tie on a CPU.
LEAST = {
    "messages": 1 << 21,
    "towers": 1 << 17,
    "relation": 1 << 19,
    "softmax": 1 << 16,
    "norm": 1 << 19,
    "centring": 1 << 20,
    "pooled extremes": 1 << 19,
    "pooled sums": 1 << 22,
}


def is_small(job: str, elements: int) -> bool:
    """Never for a tracer, whose program may be given other sizes."""
    return not is_recorded() and elements < LEAST[job]


def leaves_to_pyg(job: str, elements: int) -> bool:
    """`is_small`, for a job whose reductions are then PyG's too."""
    if found := is_small(job, elements):
        note("too small")
    return found
