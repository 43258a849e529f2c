"""What each peer on a GPU really is, for the report."""

from mmvram_bench.peers import cub, names
from mmvram_bench.peers.names import IDIOM, STATIC_SELECT, TORCH_BSR, TORCH_CSR

ON_A_GPU = {
    "torch.cumsum": "CUB's scan on 1-D data, and torch's own kernels on other shapes",
    IDIOM: "two scans, three gathers and two subtractions in torch, given the segments' starts",
    "torch.segment_reduce": "CUB's segmented reduction on 1-D data, and torch's own kernel on rows",
    "index_add_": "torch's atomic additions, given each element's segment",
    "embedding_bag": "torch's own kernel for sums of rows",
    names.POOLING_BY_INDEX: "a gather, products and sums of whole rows, and torch's atomic maxima and sums",
    names.POOLING_BY_BAGS: "a gather and products of whole rows, atomics, and torch's kernel for bags",
    names.SHIFTED_SUMS: "a masked copy and a multiply-add in torch for each tap, given the positions",
    names.ELEMENTWISE: "one elementwise product, which moves a recurrence's bytes and carries no state",
    "x[mask]": "torch's nonzero and a gather; it waits for the GPU, to learn the result's size",
    "nonzero and index_select": "the backward pass of torch's gather, whose indices are already known",
    STATIC_SELECT: "torch's selection of indices and a gather, given the result's size",
    "torch.sub": "one subtraction of two shifted views, into a given output",
    "index_select and subtract": "a gather and a subtraction in torch",
    "scatter_reduce idiom": "torch's atomic maxima and sums, two gathers, and elementwise kernels",
    **dict.fromkeys(
        (names.NORMALIZING_BY_SCATTER, names.NORMALIZING_BY_INDEX),
        "two of torch's atomic sums, two gathers, and elementwise kernels",
    ),
    "scatter_add_": "torch's atomic additions",
    "scatter_reduce_": "torch's atomic maxima",
    names.COUNTING: "CUB's radix sort, and torch's histogram, which waits for the GPU",
    names.STABLE_SORT: "CUB's radix sort",
    names.SORTING_TWICE: "CUB's radix sort by value and then by segment, and three gathers",
    names.PADDED_TOPK: "a fill, a scatter to places that are already known, and torch's radix selection",
    "torch.topk": "torch's radix selection",
    names.NUCLEUS: "the steps of transformers' top-p warper",
    names.SAMPLING_BY_SORT: "a sort of each row, a softmax, a running sum and two searches of it",
    names.SAMPLING_BY_TOPK: "torch's radix selection, and then a softmax, a running sum and two searches",
    names.NOT_EXACT: "the same call of ours without exact=True",
    "loop over time": "one torch.addcmul for each step",
    "eleven planned products": "our own product, eleven times, with its analysis already made",
    cub.SEGMENTED_REDUCE: "cub::DeviceSegmentedReduce::Sum on 32-bit offsets, built by nvcc",
    cub.REDUCE_BY_KEY: "cub::DeviceReduce::ReduceByKey on one-byte keys, built by nvcc",
    cub.SCAN_BY_KEY: "cub::DeviceScan::InclusiveSumByKey on one-byte keys, built by nvcc",
    cub.SELECT: "cub::DeviceSelect::Flagged, built by nvcc and given room for the result",
    TORCH_CSR: "cuSPARSE's CSR product through torch, with no analysis kept between calls",
    TORCH_BSR: "torch's block-sparse product, on the largest blocks that hold no zeros",
    "CuPy cumsum": "CuPy's scan",
    "CuPy add.reduceat": "CuPy's own array operations, and not a segmented kernel",
    "CuPy x[mask]": "CuPy's scan of the mask and a scatter; it waits for the GPU",
    "CuPy CSR": "cuSPARSE's CSR product through CuPy",
    "SDPA": "torch's dense attention with no mask, by the kernel that torch chooses",
    "cuDNN SDPA": "the same, by cuDNN's kernel",
    "masked SDPA": "torch's dense attention with a mask, which skips no block",
    "compiled FlexAttention": "Triton kernels from torch.compile, which skip the empty blocks",
    **{
        f"compiled {name}": f"what torch.compile makes of {name}"
        for name in ("cumsum", IDIOM, "index_add_", "x[mask]", "scatter_reduce idiom", names.SHIFTED_SUMS)
    },
}
