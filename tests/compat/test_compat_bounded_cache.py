"""A bounded cache gives what a whole one does, in memory that does not grow."""

import copy
import doctest
import functools

import pytest
import torch
from torch.testing import assert_close

from mmvram_torch import patterns
from mmvram_torch.compat.transformers import register
from mmvram_torch.ops.attention import runs

transformers = pytest.importorskip("transformers")
from mmvram_torch.compat.transformers import bounded, bounded_cache  # noqa: E402
from tiny_models import tiny_model  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")

N, WINDOW, SINKS = 40, 5, 2
IDS = torch.randint(10, 90, (2, N), generator=torch.Generator().manual_seed(0))
LEFT = (torch.arange(N) >= torch.tensor([[0], [7]])).long()
CLOSE = {"atol": 1e-4, "rtol": 1e-4}


def strided(q_len, kv_len):
    distance = torch.arange(kv_len - q_len, kv_len)[:, None] - torch.arange(kv_len)
    return (distance % 4 == 0) & (distance <= 12)


PATTERNS = {
    "streaming": lambda q_len, kv_len: patterns.longformer(q_len, WINDOW, SINKS, keys=kv_len),
    "square": lambda q_len, kv_len: patterns.longformer(kv_len, WINDOW, SINKS),
    "fixed": patterns.longformer(N, WINDOW, SINKS),
    "random": patterns.bigbird(N, 2, random_blocks=1, global_blocks=1),
    "strided": strided,
}


@functools.cache
def load(name, pattern):
    register(pattern, PATTERNS[pattern])
    return tiny_model(name, pattern)


def in_steps(model, cache, padding, stops):
    """The logits, and the most keys that a layer held after any step."""
    parts, most = [], 0
    for start, stop in zip((0, *stops), stops, strict=False):
        mask = None if padding is None else padding[:, :stop]
        parts.append(model(IDS[:, start:stop], attention_mask=mask, past_key_values=cache).logits)
        most = max(most, *(layer.keys.shape[2] for layer in cache.layers))
    return torch.cat(parts, 1), most


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        *(("llama", pattern) for pattern in PATTERNS),
        *((name, "streaming") for name in ("gpt2", "mistral", "gemma2", "gpt_oss", "llama4_text")),
    ],
)
@pytest.mark.parametrize("padding", [None, LEFT], ids=["unpadded", "left"])
@torch.no_grad()
def test_steps_equal_one_pass(name, pattern, padding):
    model, real = load(name, pattern), (torch.ones_like(IDS) if padding is None else padding).bool()
    logits, most = in_steps(model, bounded_cache(model), padding, (4, 18, 19, 21, 30, *range(31, N + 1)))
    assert_close(logits[real], model(IDS, attention_mask=padding, use_cache=False).logits[real], **CLOSE)
    limits = {"random": 26, "strided": 12}
    assert most <= limits.get(pattern, WINDOW + SINKS * (1 if padding is None else 2))


@pytest.mark.parametrize("options", [{}, {"num_beams": 2}, {"prompt_lookup_num_tokens": 3}], ids=str)
def test_generation(options):
    model, rows = load("llama", "streaming"), slice("prompt_lookup_num_tokens" in options, 2)
    given = {
        "attention_mask": LEFT[rows],
        "min_new_tokens": 12,
        "max_new_tokens": 12,
        "do_sample": False,
        **options,
    }
    cache = bounded_cache(model)
    assert torch.equal(
        model.generate(IDS[rows], past_key_values=cache, **given), model.generate(IDS[rows], **given)
    )
    assert cache.get_seq_length() > N > 2 * cache.layers[0].keys.shape[2]


@torch.no_grad()
def test_a_copy_goes_its_own_way_and_a_reset_starts_again():
    model = load("llama", "streaming")
    cache, expected = bounded_cache(model), model(IDS).logits
    model(IDS[:, :20], past_key_values=cache)
    for each in (copy.deepcopy(cache), cache):
        assert_close(model(IDS[:, 20:], past_key_values=each).logits, expected[:, 20:], **CLOSE)
    cache.reset()
    assert_close(model(IDS, past_key_values=cache).logits, expected, **CLOSE)


@torch.no_grad()
def test_what_it_cannot_serve_raises():
    def filled(model, stop=20):
        return model(IDS[:, :stop], past_key_values=bounded_cache(model)).past_key_values

    model, fixed = load("llama", "streaming"), load("llama", "fixed")
    (cropped := filled(model)).crop(-3)
    with pytest.raises(ValueError, match="keys that the bounded cache has dropped"):
        model(IDS[:, :1], past_key_values=cropped)
    with pytest.raises(ValueError, match="a sequence has 41 tokens, but the pattern has rows for 40"):
        fixed(IDS[:, :1], past_key_values=filled(fixed, N))
    with pytest.raises(ValueError, match="needs the mask that sparse attention makes"):
        model(IDS[:, :1], attention_mask=torch.zeros(2, 1, 1, 21), past_key_values=filled(model))
    with pytest.raises(ValueError, match="no packed documents"):
        model(IDS[:, :3], position_ids=torch.tensor([[20, 0, 1]]), past_key_values=filled(model))
    with pytest.raises(ValueError, match="from `register`, got 'eager'"):
        bounded_cache(tiny_model("llama", "eager"))
    with pytest.raises(ValueError, match="has an encoder"):
        bounded_cache(load("bart", "streaming"))
    with pytest.raises(TypeError, match="model must be one of transformers, got Linear"):
        bounded_cache(torch.nn.Linear(1, 1))


@pytest.mark.parametrize("keys", [1, 7, 64, 100])
def test_the_last_row_of_each_key(keys):
    index, edges = torch.arange(keys), torch.randint(keys + 1, (2, 3, 9, 1))
    dense = ((edges[0] <= index) & (index < edges[1])).any(0)
    expected = torch.arange(9)[:, None].where(dense, -1).amax(0)
    assert runs.last_rows(patterns.from_mask(dense).runs.numpy(), keys).tolist() == expected.tolist()


def test_the_docstring():
    assert doctest.testmod(bounded) == (0, 8)
