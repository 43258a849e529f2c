"""The pretrained models are downloaded, so their tests are exhaustive. Tiny ones stand in for them."""

import copy
import functools
import runpy
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from mmvram_torch import patterns
from mmvram_torch.compat.transformers import register
from support import ROOT

transformers = pytest.importorskip("transformers")
from tiny_models import shifted, tiny_model  # noqa: E402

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
    real = (torch.ones(2, 70) if padding is None else padding).bool()
    mask = (shifted(window, real) & real[:, None])[:, None]
    sparse = load(name, "window")(IDS, attention_mask=padding)[0]
    expected = theirs(IDS, attention_mask=mask.tril() if theirs.can_generate() else mask)[0]
    assert_close(sparse[real], expected[real], **CLOSE)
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
    visible = LEFT[:, None, None].expand(2, 1, 70, 70).tril()
    assert torch.equal(torch.zeros(()) + mask, (1 - visible) * torch.finfo().min)
    assert torch.equal(mask[..., :9] == 0, visible[..., :9] == 1)


@pytest.mark.parametrize(
    "option",
    [
        {"output_attentions": True},
        {"sinks": torch.ones(4)},
        {"novel": 1},
    ],
)
def test_unsupported_options_raise(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is not supported"):
        load("llama", "every")(IDS, **option)


@pytest.mark.exhaustive
def test_the_example(capsys):
    runpy.run_path(ROOT / "examples/transformers/sparse_gpt2.py", run_name="__main__")
    perplexities = [
        float(line.split()[-1]) for line in capsys.readouterr().out.splitlines() if "perplexity" in line
    ]
    dense, window_alone, with_global_tokens, wider = perplexities
    assert with_global_tokens < window_alone / 10
    assert wider < 1.1 * dense


def test_bad_registrations():
    with pytest.raises(ValueError, match="name must not be"):
        register("sdpa", patterns.full)
    with pytest.raises(TypeError, match="pattern_for must be a Pattern or a function"):
        register("fixed", 4)
    with pytest.raises(ValueError, match="must be square"):
        register("fixed", patterns.full(4, 5))
    with mock.patch("transformers.__version__", "5.3.0"), pytest.raises(ImportError, match=r"5\.4 or later"):
        register("old", patterns.full)


FIXED = patterns.bigbird(300, 8, random_blocks=2, global_blocks=1)
GENERATE = {"max_new_tokens": 6, "pad_token_id": 0, "return_dict_in_generate": True, "output_logits": True}
both_kinds = pytest.mark.parametrize("kind", ["function", "fixed"])


def narrowed(name, kind="function"):
    register(kind, FIXED if kind == "fixed" else lambda q_len, kv_len: patterns.longformer(kv_len, 3, 2))
    model = tiny_model(name, kind)
    model.generation_config.eos_token_id = None
    return model


@both_kinds
@torch.no_grad()
def test_left_pads_change_nothing(kind):
    model = narrowed("llama", kind)
    assert_close(model(IDS, attention_mask=LEFT).logits[1, 25:], model(IDS[1:, 25:]).logits[0], **CLOSE)
    padded = model.generate(IDS, attention_mask=LEFT, **GENERATE)
    alone = model.generate(IDS[1:, 25:], **GENERATE)
    assert_close(torch.stack(padded.logits)[:, 1:], torch.stack(alone.logits), **CLOSE)


@both_kinds
@pytest.mark.parametrize("cache", ["dynamic", "static"])
def test_a_cache_that_crops(kind, cache):
    """Mistral's own window is 8, which the tokens pass while they are generated."""
    model, prompt = narrowed("mistral", kind), {"input_ids": IDS[:, 22:29], "attention_mask": LEFT[:, 22:29]}
    cached = model.generate(**prompt, **GENERATE, cache_implementation=cache)
    assert_close(cached.logits, model.generate(**prompt, **GENERATE, use_cache=False).logits, **CLOSE)


@torch.no_grad()
def test_a_fixed_pattern_is_cropped_and_keeps_its_earlier_rows():
    model, ids = narrowed("llama", "fixed"), IDS.repeat(1, 5)
    mask = FIXED.to_dense().tril()[None, None, :70, :70]
    expected = tiny_model("llama", "sdpa")(IDS, attention_mask=mask).logits
    assert_close(model(ids[:, :300]).logits[:, :70], expected, **CLOSE)
    with pytest.raises(ValueError, match="a sequence has 301 tokens, but the pattern has rows for 300"):
        model(ids[:, :301])


@pytest.mark.parametrize(("kind", "fullgraph"), [("function", False), ("fixed", True)])
def test_a_static_cache_in_compiled_code(kind, fullgraph):
    model = narrowed("llama", kind)
    expected = model.generate(IDS, attention_mask=LEFT, **GENERATE, use_cache=False).logits
    torch.compiler.reset()
    model.forward = torch.compile(model.forward, backend="aot_eager", fullgraph=fullgraph)
    found = model.generate(
        IDS, attention_mask=LEFT, **GENERATE, cache_implementation="static", max_cache_len=99
    )
    assert_close(found.logits, expected, **CLOSE)


@both_kinds
@pytest.mark.parametrize("use_cache", [False, True])
@pytest.mark.parametrize("with_offsets", [False, True])
def test_packed_documents_are_each_alone(kind, use_cache, with_offsets):
    model = narrowed("llama", kind)
    collate = transformers.DataCollatorWithFlattening(return_flash_attn_kwargs=with_offsets)
    for lengths in ([30, 1, 39], [9, 41, 20]):
        documents = IDS[0].split(lengths)
        packed = model(**collate([{"input_ids": ids.tolist()} for ids in documents]), use_cache=use_cache)
        assert_close(packed.logits, torch.cat([model(ids[None]).logits for ids in documents], 1), **CLOSE)


def test_packed_batches_that_change_in_one_compiled_graph():
    model = narrowed("llama", "fixed")
    torch.compiler.reset()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for turn, lengths in enumerate(([30, 1, 39], [9, 61])):
        given = {"position_ids": torch.cat([torch.arange(n) for n in lengths])[None], "use_cache": False}
        with torch.compiler.set_stance("fail_on_recompile" if turn else "default"):
            assert_close(compiled(IDS[:1], **given).logits, model(IDS[:1], **given).logits, **CLOSE)


@torch.no_grad()
def test_a_packed_batch_takes_no_square_mask():
    model, n = narrowed("mistral"), 4096
    with torch.profiler.profile(profile_memory=True) as profiler:
        model(torch.ones(1, n, dtype=torch.long), position_ids=torch.arange(n)[None] % 1000, use_cache=False)
    assert 0 < max(event.self_cpu_memory_usage for event in profiler.events()) < n * n // 4


@torch.no_grad()
def test_a_function_that_depends_on_more_than_its_arguments_is_not_served_stale():
    model, reach = tiny_model("llama", "eager"), [0]
    register("changing", lambda q_len, kv_len: patterns.sliding_window(kv_len, reach[0]))
    expected = model(IDS).logits
    model.set_attn_implementation("changing")
    assert not torch.allclose(model(IDS).logits, expected, **CLOSE)
    reach[0] = 70
    assert_close(model(IDS).logits, expected, **CLOSE)


@torch.no_grad()
def test_a_mask_of_the_users_own():
    model, mask = narrowed("llama"), LEFT.bool()[:, None, None].expand(2, 1, 70, 70).tril()
    assert_close(model(IDS, attention_mask=mask).logits, model(IDS, attention_mask=LEFT).logits, **CLOSE)
    model = narrowed("mistral")
    cache = model(IDS[:, :20]).past_key_values
    with pytest.raises(ValueError, match="once the cache has dropped tokens"):
        model(IDS[:, 20:21], past_key_values=cache, attention_mask=torch.ones(2, 1, 1, 8, dtype=torch.bool))


def test_a_model_that_cannot_change_is_refused_and_stays_as_it_was():
    register("every", patterns.full)
    model = tiny_model("bloom", "eager")
    with pytest.raises(ValueError, match="BloomAttention computes attention itself"):
        model.set_attn_implementation("every")
    assert model.config._attn_implementation == "eager"


def test_a_keyword_can_be_declared_harmless():
    register("lenient", patterns.full, ignore=["novel"])
    assert_close(
        tiny_model("llama", "lenient")(IDS, novel=1).logits, tiny_model("llama", "eager")(IDS).logits, **CLOSE
    )


class SinkLayer(transformers.DynamicLayer):
    """It keeps two sinks and a window of six. Caches differ in how they own up to that."""

    def __init__(self, tells):
        super().__init__()
        self.tells, self.seen = tells, 0

    def update(self, keys, values, *args, **kwargs):
        both = super().update(keys, values, *args, **kwargs)
        self.seen += keys.shape[2]
        if both[0].shape[2] > 8:
            self.keys, self.values = (torch.cat([t[:, :, :2], t[:, :, -6:]], 2) for t in both)
        return both

    def get_seq_length(self):
        return min(self.seen, 8) if self.tells == "nothing" else self.seen

    def get_mask_sizes(self, queries):
        return min(self.seen, 8) + queries, max(self.seen - 8, 0) if self.tells == "offset" else 0


def generated(model, length, layer=None):
    cache = layer and transformers.Cache(layers=[layer() for _ in range(2)])
    prompt = {"input_ids": IDS[:, 24 : 24 + length], "attention_mask": LEFT[:, 24 : 24 + length]}
    return model.generate(**prompt, **GENERATE, past_key_values=cache).logits


@both_kinds
@pytest.mark.parametrize("tells", ["offset", "length", "nothing"])
def test_a_cache_with_sinks_serves_until_it_drops_a_key(kind, tells):
    model, layer = narrowed("llama", kind), functools.partial(SinkLayer, tells)
    assert_close(generated(model, 3, layer), generated(model, 3), **CLOSE)
    with pytest.raises(ValueError, match=r"sparse attention cannot tell .* dropped"):
        generated(model, 7, layer)


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("is_static", [False, True])
@pytest.mark.parametrize(
    ("name", "reach", "global_tokens", "kept", "is_served"),
    [
        ("llama", 3, 0, 4, True),
        ("llama", 4, 0, 4, False),
        ("llama", 3, 1, 8, False),
        ("mistral", 3, 1, 8, True),  # its own window of 8 hides the global token
        ("mistral", 3, 0, 4, True),
        ("mistral", 3, 1, 4, False),
    ],
)
def test_a_sliding_cache_must_have_the_patterns_keys(
    is_fixed, is_static, name, reach, global_tokens, kept, is_served
):
    def pattern_for(q_len, kv_len):
        return patterns.longformer(kv_len, reach, global_tokens)

    register("near", pattern_for(99, 99) if is_fixed else pattern_for)
    model, layers = tiny_model(name, "near"), transformers.cache_utils
    model.generation_config.eos_token_id = None
    kind = (
        functools.partial(layers.StaticSlidingWindowLayer, 99)
        if is_static
        else layers.DynamicSlidingWindowLayer
    )
    if is_served:
        assert_close(
            generated(model, 7, lambda: kind(kept)), generated(model, 7, layers.DynamicLayer), **CLOSE
        )
    else:
        with pytest.raises(ValueError, match="pattern has keys that the cache has dropped"):
            generated(model, 7, lambda: kind(kept))


@torch.no_grad()
def test_a_cache_that_was_pruned_in_place_is_refused():
    model, positions = narrowed("llama"), torch.arange(100, 122)[None]
    cache = model(IDS[:, :20], position_ids=positions[:, :20]).past_key_values
    found = model(IDS[:, 20:21], position_ids=positions[:, 20:21], past_key_values=cache).logits
    assert_close(found, model(IDS[:, :21], position_ids=positions[:, :21]).logits[:, 20:], **CLOSE)
    for layer in cache.layers:
        layer.keys, layer.values = layer.keys[:, :, ::2], layer.values[:, :, ::2]
    with pytest.raises(ValueError, match="as if some had been dropped"):
        model(IDS[:, 21:22], position_ids=positions[:, 21:], past_key_values=cache)
