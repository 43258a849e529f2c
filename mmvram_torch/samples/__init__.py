"""Sample calls of every public op and drop-in, for the command line, the benchmarks and the tests.

A `Sample` describes a call in a few words, and `build` makes its seeded inputs. It may import the public
functions and the drop-ins.

>>> import torch
>>> call = build(Sample("segmented_sum", (20, 3), torch.float32, {"lengths": 5}, spread="equal"))
>>> call.through_mm()().shape
torch.Size([4, 3])
"""

from mmvram_torch.samples.call import Call
from mmvram_torch.samples.inputs import OPS, build
from mmvram_torch.samples.sample import DESCRIPTORS, SORTED_DESCRIPTORS, Sample, Spread
from mmvram_torch.samples.segments import Segments

__all__ = ["DESCRIPTORS", "OPS", "SORTED_DESCRIPTORS", "Call", "Sample", "Segments", "Spread", "build"]
