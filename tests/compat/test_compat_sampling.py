"""Our top-k and top-p keep the tokens that transformers' warpers keep, so `generate` gives its own text."""

import copy
import functools
import gc
import pickle
import weakref
from unittest import mock

import pytest
import torch

transformers = pytest.importorskip("transformers")
from mmvram_torch.compat.transformers import TopPLogitsProcessor, accelerate_sampling, filters  # noqa: E402

PROMPT = torch.randint(3, 99, (3, 4), generator=torch.Generator().manual_seed(0))
OFF = {"temperature": 1.0, "top_k": 0, "top_p": 1.0}
SETTINGS = [
    {},
    OFF | {"top_p": 0.8},
    {"top_k": 3, "top_p": 1.0},
    {"top_k": 10**6, "top_p": 0.0},
    {"temperature": 1.5, "min_p": 0.05, "typical_p": 0.9, "repetition_penalty": 1.3, "top_k": 20},
    {"epsilon_cutoff": 0.01, "renormalize_logits": True, "num_return_sequences": 2, "suppress_tokens": [5]},
    {"num_beams": 3},
    {"num_beams": 2, "top_k": 1, "top_p": 0.1, "eos_token_id": [1, 2, 3]},
    {"do_sample": False},
]
MODELS = ["tiny", "tied", pytest.param("distilbert/distilgpt2", marks=pytest.mark.exhaustive)]


@functools.cache
def stock_model(name="tiny"):
    if "/" in name:
        model = transformers.AutoModelForCausalLM.from_pretrained(name)
    else:
        torch.manual_seed(0)
        sizes = {"n_layer": 1, "n_head": 2, "n_embd": 16, "vocab_size": 99, "initializer_range": 0.5}
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=1, eos_token_id=2))
        if name == "tied":
            model.lm_head.register_forward_hook(lambda _, __, logits: logits.round())
    model.generation_config.update(do_sample=True, temperature=0.7, top_p=0.9, pad_token_id=0)
    return model.eval()


def sampled(model, prompt=PROMPT, **settings):
    """The tokens, and every step's filtered logits."""
    torch.manual_seed(0)
    result = model.generate(
        prompt, max_new_tokens=8, return_dict_in_generate=True, output_scores=True, **settings
    )
    return result.sequences, result.scores


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_generate_gives_its_own_text(name, settings):
    fast = accelerate_sampling(copy.deepcopy(stock := stock_model(name)))
    assert_same(sampled(fast, **settings), sampled(stock, **settings))


def test_assisted_decoding():
    stock, helper = stock_model(), stock_model("tied")
    fast, fast_helper = (accelerate_sampling(copy.deepcopy(model)) for model in (stock, helper))
    assert_same(
        sampled(fast, PROMPT[:1], assistant_model=fast_helper),
        sampled(stock, PROMPT[:1], assistant_model=copy.deepcopy(helper)),
    )
    assert_same(
        *(sampled(model, PROMPT[:1].repeat(1, 2), prompt_lookup_num_tokens=2) for model in (fast, stock))
    )


def test_only_an_accelerated_model_and_its_copies_run_on_our_ops():
    fast = copy.deepcopy(stock := stock_model())
    assert accelerate_sampling(accelerate_sampling(torch.nn.ModuleList([fast]))[0]) is fast
    assert fast.state_dict().keys() == stock.state_dict().keys()
    for model in (stock, fast, copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))):
        with (
            mock.patch.object(filters, "topk", wraps=filters.topk) as topk,
            mock.patch.object(filters, "top_p", wraps=filters.top_p) as top_p,
        ):
            steps = len(sampled(model)[1]) * (model is not stock)
        assert (topk.call_count, top_p.call_count) == (steps, 2 * steps)
    with pytest.raises(TypeError, match="model must have transformers' generate, got GPT2Model"):
        accelerate_sampling(stock.transformer)


def test_an_accelerated_model_is_freed_at_once():
    gc.disable()
    try:
        model = weakref.ref(accelerate_sampling(copy.deepcopy(stock_model())))
        assert model() is None
    finally:
        gc.enable()


def warped(scores, p, k, least):
    if k:
        scores = transformers.TopKLogitsWarper(k, min_tokens_to_keep=least)(None, scores)
    return scores if p == 1 else transformers.TopPLogitsWarper(p, min_tokens_to_keep=least)(None, scores)


@pytest.fixture(params=[False, True], ids=["torch's sort", "a stable sort"])
def either_sort(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(torch, "sort", functools.partial(torch.sort, stable=True))
    monkeypatch.setattr(filters, "_sorts_stably", filters._sorts_stably.__wrapped__)


@pytest.mark.parametrize("n", [1, 10, 100, 5000, pytest.param(128_256, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("least", [1, 3])
def test_the_warpers_tokens_are_kept_among_ties_and_at_the_brink(either_sort, n, least):
    scores = torch.randn(8, n) * torch.tensor([0.1, 1, 3, 10, 0, 0.4, 2, 3])[:, None]
    scores[5], scores[6], scores[7, 1::2] = scores[5].round(), scores[6].bfloat16(), -torch.inf
    ps, ks = [0, 0.1, 0.5, 0.7, 0.9, 0.95, 0.9999, 1], [0, 1, 0, 2, 50, 0, 10, 7]
    for p in ps:
        for k in (0, 1, 10):
            assert_same(TopPLogitsProcessor(p, k, 1.0, least)(None, scores), warped(scores, p, k, least))
    each = TopPLogitsProcessor(torch.tensor(ps, dtype=torch.float64), torch.tensor(ks), 1.0, least)
    expected = [warped(row[None], p, k, least) for row, p, k in zip(scores, ps, ks, strict=True)]
    assert_same(each(None, scores), torch.cat(expected))


def test_a_row_with_a_clear_cut_is_not_sorted():
    scores = torch.randperm(3000)[None] / 10
    with mock.patch.object(filters, "TopPLogitsWarper", side_effect=AssertionError):
        assert_same(TopPLogitsProcessor(0.9)(None, scores), warped(scores, 0.9, 0, 1))


@pytest.mark.parametrize("beams", [1, 3])
@pytest.mark.parametrize(("top_k", "top_p", "temperature"), [(0, 0.3, 1.0), (9, 0.9, 0.5), (1, 1.0, 1.0)])
def test_the_processor_samples_what_the_warpers_would(beams, top_k, top_p, temperature):
    expected = sampled(stock_model(), num_beams=beams, top_k=top_k, top_p=top_p, temperature=temperature)
    for p in (top_p, torch.full((len(PROMPT),), top_p)):
        processor = TopPLogitsProcessor(p, top_k, temperature, min_tokens_to_keep=min(beams, 2))
        assert_same(sampled(stock_model(), num_beams=beams, **OFF, logits_processor=[processor]), expected)


def test_a_prompts_rows_share_its_p():
    kept = TopPLogitsProcessor(torch.tensor([0.0, 1.0]))(None, torch.randn(4, 9))
    assert kept.isfinite().sum(1).tolist() == [1, 1, 9, 9]


def test_the_processor_compiles():
    processor, scores = TopPLogitsProcessor(0.8, 20, 0.7, 2), torch.randn(3, 99)
    compiled = torch.compile(lambda x: processor(None, x), backend="aot_eager", fullgraph=True)
    assert_same(compiled(scores), processor(None, scores))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"top_p": 1.5}, "p must be in"),
        ({"top_p": torch.tensor([0.5, -1])}, "p must be in"),
        ({"top_k": -1}, "k must not be negative"),
        ({"temperature": 0}, "temperature must be above 0"),
        ({"min_tokens_to_keep": 0}, "min_tokens_to_keep must be"),
        ({"top_p": torch.ones(2)}, "got 2 for 3 rows"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        TopPLogitsProcessor(**settings)(None, torch.zeros(3, 5))
