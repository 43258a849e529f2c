"""Each text architecture of transformers gives eager attention's result under its mask, or is refused."""

import pytest
import torch
from torch.testing import assert_close

from mmvram_torch import patterns
from mmvram_torch.compat.transformers import register

transformers = pytest.importorskip("transformers")
from tiny_models import ARCHITECTURES, NotBuiltError, eager_within, shifted, tiny_model  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")

EQUAL = "gpt2 llama mistral qwen3_moe gemma3_text llama4_text deepseek_v3 opt phi gpt_neox".split()  # noqa: SIM905
EQUAL += ["bert", "modernbert", "distilbert", "t5", "bart", "lfm2", "gemma2", "gpt_oss"]
REFUSED = ["bloom", "mpnet", "gpt_neo", "longformer"]
N, CACHED = 24, 19
IDS = torch.randint(10, 90, (2, N), generator=torch.Generator().manual_seed(0))
LEFT = (torch.arange(N) >= torch.tensor([[0], [5]])).long()
PADDINGS = {"unpadded": None, "left": LEFT, "right": LEFT.flip(1)}
PATTERNS = {"every": patterns.full, "narrow": lambda q_len, kv_len: patterns.longformer(kv_len, 3, 2)}


def run(model, padding, stops, pattern_for=patterns.full):
    """The real tokens' outputs. They go through a cache, up to each stop in turn. Eager gets the pattern."""
    allowed, parts = shifted(pattern_for, torch.ones(2, N) if padding is None else padding), []
    kept, prefix = {"use_cache": True} if len(stops) > 1 else {}, ""
    if model.config.is_encoder_decoder:
        # The source is as long as the target, so that no shape tells cross-attention apart.
        with eager_within(allowed):
            source = model.get_encoder()(IDS.flip(1), attention_mask=padding)
        kept, prefix = kept | {"encoder_outputs": source, "attention_mask": padding}, "decoder_"
    for start, stop in zip((0, *stops), stops, strict=False):
        given = {
            "input_ids": IDS[:, start:stop],
            "attention_mask": None if padding is None else padding[:, :stop],
        }
        with eager_within(allowed[:, :stop, :stop]):
            result = model(**kept, **{prefix + name: value for name, value in given.items()})
        if len(stops) > 1:
            name = "cache" if "cache" in result else "past_key_values"
            kept[name] = result[name]
        parts.append(result[0])
    return torch.cat(parts, 1) if padding is None else torch.cat(parts, 1)[padding.bool()]


@torch.no_grad()
def verdict(name):
    """Either "equal" or "refused". Any other end is an error."""
    for implementation, pattern_for in PATTERNS.items():
        register(implementation, pattern_for)
    try:
        eager = tiny_model(name, "eager")
        dense = run(eager, None, (N,))
        assert dense.isfinite().all()
    except Exception as error:
        raise NotBuiltError(repr(error)) from error
    cases = [(padding, (N,)) for padding in PADDINGS.values()]
    cases += [(padding, (CACHED, N - 1, N)) for padding in (None, LEFT) if eager.can_generate()]
    try:
        ours = {implementation: tiny_model(name, implementation) for implementation in PATTERNS}
        for implementation, model in ours.items():
            model.load_state_dict(eager.state_dict())
            for padding, stops in cases:
                try:
                    expected = run(eager, padding, stops, PATTERNS[implementation])
                except Exception:  # eager attention cannot do this either
                    assert name not in EQUAL
                    continue
                tolerance = 2e-4 * float(expected.abs().max())
                assert_close(run(model, padding, stops), expected, atol=tolerance, rtol=0)
    except ValueError as error:
        if "sparse attention" in str(error) or "attention interface" in str(error):
            return "refused"
        raise
    # The oracle narrows only what goes through the interface, so see that nothing went round it.
    with torch.profiler.profile(record_shapes=True) as profiler:
        run(ours["narrow"], None, (N,))
    softmaxes = [
        event for event in profiler.events() if "softmax" in event.name or "dot_product" in event.name
    ]
    assert not [
        event.name for event in softmaxes if "aten" in event.name and event.input_shapes[0][-2:] == [N, N]
    ]
    return "equal"


@pytest.mark.parametrize("name", [*EQUAL, *REFUSED])
def test_varied_architectures(name):
    assert verdict(name) == ("equal" if name in EQUAL else "refused")


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", sorted(ARCHITECTURES.keys() - {*EQUAL, *REFUSED}))
def test_every_other_architecture(name, record_property):
    try:
        record_property("verdict", verdict(name))
    except NotBuiltError as error:
        pytest.skip(f"it has no tiny form: {error!s:.200}")
