"""The names of contenders that targets and reports refer to."""

LOOP, IDIOM, TORCH_CSR = "one-thread loop", "cumsum and subtract", "torch CSR"
TORCH_BSR, STATIC_SELECT = "torch BSR", "nonzero_static and index_select"
UNITS = ("mmu", "vector")
"""On a GPU, each unit is a contender of its own."""
HOST_ONLY = "mmvram, host time only"
"""Our GPU path on a driver that launches nothing, so it has no result to verify."""
COUNTING, STABLE_SORT, SORTING_TWICE = "argsort and bincount", "torch.sort", "sorting twice"
PADDED_TOPK, NUCLEUS = "padding and torch.topk", "sort, softmax, cumsum and scatter"
SAMPLING_BY_SORT, SAMPLING_BY_TOPK = "sampling from torch.sort", "sampling from torch.topk"
NOT_EXACT, STOCK_PYG = "our default call", "stock PyG"
NORMALIZING_BY_SCATTER, NORMALIZING_BY_INDEX = (
    "variance idiom by scatter_add_",
    "variance idiom by index_add_",
)
SHIFTED_SUMS, SDPA_ON_KEPT_KEYS = "shifted sums", "SDPA on those keys alone"
BAGS, ELEMENTWISE = "embedding_bag", "a * b"
POOLING_BY_INDEX, POOLING_BY_BAGS = "softmax idiom and index_add_", "softmax idiom and embedding_bag"
