"""The pretrained models are downloaded, so their tests are exhaustive. Tiny ones stand in for them."""

import copy
import functools
import runpy

import pytest
import torch
from torch.testing import assert_close

from mmvram_torch import patterns
from mmvram_torch.compat.transformers import register
from support import ROOT

transformers = pytest.importorskip("transformers")

IDS = torch.randint(10, 90, (2, 70), generator=torch.Generator().manual_seed(0))
LEFT = (torch.arange(70) >= torch.tensor([[0], [25]])).long()
TINY = {"vocab_size": 100, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
DECODERS = ["gpt2", "llama", pytest.param("distilbert/distilgpt2", marks=pytest.mark.exhaustive)]
ENCODERS = ["bert", pytest.param("google-bert/bert-base-uncased", marks=pytest.mark.exhaustive)]
CLOSE = {"atol": 1e-3, "rtol": 1e-4}


def window(q_len, kv_len):
    return patterns.longformer(kv_len, 12, 2)


@functools.cache
def load(name, implementation):
    register("every", patterns.full)
    register("window", window)
    kind = transformers.AutoModel if "bert-" in name or name == "bert" else transformers.AutoModelForCausalLM
    if "/" in name:
        return kind.from_pretrained(name, attn_implementation=implementation).eval()
    torch.manual_seed(0)
    extra = {"bos_token_id": 1, "eos_token_id": 2, "intermediate_size": 16, "initializer_range": 0.2}
    config = transformers.AutoConfig.for_model(
        name, **TINY, **extra, num_key_value_heads=2 if name == "llama" else 4
    )
    return kind.from_config(config, attn_implementation=implementation).eval()


@pytest.mark.parametrize("name", [*DECODERS, *ENCODERS])
@pytest.mark.parametrize("padding", [None, LEFT, LEFT.flip(1)], ids=["unpadded", "left", "right"])
@torch.no_grad()
def test_outputs_match_sdpa(name, padding):
    theirs = load(name, "sdpa")
    assert_close(
        load(name, "every")(IDS, attention_mask=padding)[0], theirs(IDS, attention_mask=padding)[0], **CLOSE
    )
    pattern = window(70, 70) & patterns.causal(70) if theirs.can_generate() else window(70, 70)
    mask = pattern.to_dense() & (torch.ones(2, 70) if padding is None else padding).bool()[:, None, None]
    sparse = load(name, "window")(IDS, attention_mask=padding)[0]
    assert_close(sparse, theirs(IDS, attention_mask=mask)[0], **CLOSE)
    assert not torch.allclose(sparse, theirs(IDS, attention_mask=padding)[0], **CLOSE)


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize("cache", ["dynamic", "static"])
def test_generation(name, cache):
    def logits(implementation, **options):
        settings = {
            "max_new_tokens": 5,
            "pad_token_id": 0,
            "return_dict_in_generate": True,
            "output_logits": True,
        }
        return (
            load(name, implementation)
            .generate(IDS, attention_mask=LEFT, do_sample=False, **settings, **options)
            .logits
        )

    assert_close(logits("every", cache_implementation=cache), logits("sdpa"), **CLOSE)
    assert_close(logits("window", cache_implementation=cache), logits("window", use_cache=False), **CLOSE)


@torch.no_grad()
def test_several_tokens_after_a_cache():
    model = load("gpt2", "window")
    cache = model(IDS[:, :40]).past_key_values
    assert_close(model(IDS[:, 40:], past_key_values=cache).logits, model(IDS).logits[:, 40:], **CLOSE)


def test_gradients_match_sdpa():
    models = [copy.deepcopy(load("llama", name)) for name in ("every", "sdpa")]
    for model in models:
        model.gradient_checkpointing_enable()
        model.train()(IDS, attention_mask=LEFT, labels=IDS, use_cache=False).loss.backward()
    assert_close(*([parameter.grad for parameter in model.parameters()] for model in models))


@pytest.mark.parametrize("name", ["gpt2", "bert"])
def test_padding_takes_no_square_mask(name):
    model = load(name, "window")
    n = model.config.max_position_embeddings
    with torch.profiler.profile(profile_memory=True) as profiler, torch.no_grad():
        model(torch.ones(8, n, dtype=torch.long), attention_mask=(torch.arange(n) > 3).expand(8, -1))
    assert 0 < max(event.self_cpu_memory_usage for event in profiler.events()) < 8 * n * n


def test_a_model_that_reads_the_mask_finds_it_causal():
    config, embeddings = load("gpt2", "every").config, torch.zeros(2, 70, 1)
    mask = transformers.masking_utils.create_causal_mask(config, embeddings, LEFT, past_key_values=None)
    assert torch.equal(mask.int(), LEFT[:, None, None].expand(2, 1, 70, 70).tril().int())


@pytest.mark.parametrize("option", [{"output_attentions": True}, {"softcap": 30.0}, {"s_aux": torch.ones(4)}])
def test_unsupported_options_raise(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is not supported"):
        load("llama", "every")(IDS, **option)


@pytest.mark.exhaustive
def test_the_example(capsys):
    runpy.run_path(ROOT / "examples/transformers/sparse_gpt2.py", run_name="__main__")
    assert "window: 'A sparse matrix" in capsys.readouterr().out


def test_bad_registrations():
    with pytest.raises(ValueError, match="name must not be"):
        register("sdpa", patterns.full)
    with pytest.raises(TypeError, match="pattern_for must be a function"):
        register("fixed", patterns.full(4))
