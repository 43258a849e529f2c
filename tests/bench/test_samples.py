"""The builder of sample calls."""

import pytest
import torch

from mmvram_torch import reference
from mmvram_torch.samples import DESCRIPTORS, Sample, build

SPREADS = ("equal", "even", "skewed", "hostile")


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("descriptor", DESCRIPTORS)
def test_every_form_describes_the_same_segments(descriptor, spread):
    call = build(
        Sample("segmented_sum", (3, 2000), torch.int32, {descriptor: 8, "sized": True, "dim": 1}, spread)
    )
    (x,), segments = call.operands, call.segments
    expected = reference.segmented_sum(x, index=segments.index, num_segments=segments.count, dim=1)
    assert reference.mismatch(call.through_mm()(), expected) is None
    assert reference.mismatch(call.through_torch_ops()(), expected) is None
    assert segments.index[segments.index >= 0].bincount().tolist() == segments.lengths.tolist()
    assert bool(segments.lengths.all()) == (spread != "hostile" or descriptor == "flags")
    assert spread == "hostile" or 2000 / segments.count == pytest.approx(8, rel=0.2)


def test_the_seed_alone_decides_the_inputs():
    sample, state = Sample("segmented_scan", (100,), torch.float32, {"index": 5}), torch.get_rng_state()
    first, again, other = (build(sample._replace(seed=seed)).tensors() for seed in (1, 1, 2))
    assert (all(map(torch.equal, first, again)), any(map(torch.equal, first, other))) == (True, False)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("spread", SPREADS[:-1])
def test_a_scattered_matrix_has_sorted_and_distinct_columns(spread):
    A, _ = build(Sample("spmv", (5000,), torch.float32, {"offsets": 20, "columns": 30}, spread)).operands
    checked = torch.sparse_csr_tensor(
        A.crow_indices(), A.col_indices(), A.values(), A.shape, check_invariants=True
    )
    assert checked.values().numel() == 5000


def test_bad_samples_are_named():
    with pytest.raises(ValueError, match="got 'fft'"):
        build(Sample("fft", (4,), torch.float32))
    with pytest.raises(ValueError, match="needs a descriptor"):
        build(Sample("segmented_expand", (4,), torch.float32))
    with pytest.raises(ValueError, match="has no op for compat"):
        build(Sample("compat.cumsum", (4,), torch.float32)).through_torch_ops()
