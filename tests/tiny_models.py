"""Tiny random models of transformers' text architectures, and their oracle: eager attention in a pattern."""

import contextlib
import copy
import functools
import sys
from unittest import mock

import torch
import transformers
from transformers.models.auto import modeling_auto

_TASKS = {
    transformers.AutoModel: modeling_auto.MODEL_FOR_TEXT_ENCODING_MAPPING_NAMES,
    transformers.AutoModelForMaskedLM: modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES,
    transformers.AutoModelForCausalLM: modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    transformers.AutoModelForSeq2SeqLM: modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
}
ARCHITECTURES = {name: task for task, names in _TASKS.items() for name in names}
ARCHITECTURES |= dict.fromkeys(("bert", "roberta", "electra", "reformer"), transformers.AutoModelForMaskedLM)
VOCABULARY = 100
_MOST_PARAMETERS = 20_000_000
_SIZES = {
    VOCABULARY: "vocab_size src_vocab_size tgt_vocab_size decoder_vocab_size vocab_size_per_layer_input",
    32: "hidden_size d_model n_embd dim emb_dim embed_dim embedding_size word_embed_proj_dim d_embed",
    24: "intermediate_size ffn_dim d_ff n_inner hidden_dim encoder_ffn_dim decoder_ffn_dim dff "
    "ffn_hidden_size d_inner moe_intermediate_size shared_expert_intermediate_size intermediate_size_mlp "
    "shared_intermediate_size",
    16: "kv_lora_rank q_lora_rank mamba_d_state state_size",
    8: "head_dim d_kv d_head rotary_dim qk_rope_head_dim qk_nope_head_dim v_head_dim kv_channels "
    "sliding_window attention_chunk_size local_attention",
    4: "num_attention_heads n_head n_heads num_heads encoder_attention_heads decoder_attention_heads "
    "num_experts num_local_experts n_routed_experts moe_num_experts",
    2: "num_key_value_heads num_experts_per_tok moe_k",
    1: "n_group topk_group pad_token_id",
}
_LAYERS = "num_hidden_layers n_layer n_layers num_layers encoder_layers decoder_layers num_decoder_layers"


_NEEDED = "vocab_size head_dim num_key_value_heads num_experts_per_tok n_routed_experts n_shared_experts"
_NEEDED = _NEEDED.split()
_MAMBA = {"mamba_n_heads": 8, "mamba_d_head": 8, "mamba_chunk_size": 8}
_CHANGES = {
    "bamba": _MAMBA | {"attn_layer_indices": [1]},
    "dots1": {"n_shared_experts": 1},
    "esm": {"pad_token_id": 1, "mask_token_id": 3},
    "gemma2": {"attn_logit_softcapping": 0.1},  # low enough to bend a tiny model's scores
    "gemma3n_text": {"num_kv_shared_layers": 0},
    "granitemoehybrid": _MAMBA | {"layer_types": ["mamba", "attention"]},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "luke": {"entity_vocab_size": 9},
    "mobilebert": {"initializer_range": 0.05},  # it has no normalisation, so rounding errors would grow
    "recurrent_gemma": {"block_types": ["recurrent", "attention"], "lru_width": 32},
    "xmod": {"default_language": "en_XX"},
    "zamba": {"attention_hidden_size": 64, "attention_head_dim": 16},
}


def _shrunk(settings, layers):
    """A config's dictionary, at a tiny size."""
    tiny = {name: size for size, names in _SIZES.items() for name in names.split()}
    tiny |= dict.fromkeys(_LAYERS.split(), layers) | {"initializer_range": 0.2, "init_std": 0.2}
    depth = next((settings[name] for name in _LAYERS.split() if settings.get(name)), None)
    if "kv_lora_rank" in settings:
        tiny["num_key_value_heads"] = 4
    result = {}
    for name, value in settings.items():
        if isinstance(value, dict) and "model_type" in value:
            value = _shrunk(value, layers)
        elif name in tiny and (type(value) in (int, float) or (value is None and name in _NEEDED)):
            value = tiny[name]
        elif name.endswith(("token_id", "token_index")) and isinstance(value, (int, list)):
            value = 2 if name[:3] in ("bos", "eos", "dec") else 3
        elif name == "per_layer_config":
            continue
        elif isinstance(value, list) and len(value) == depth:  # one entry a layer: keep each kind
            kinds = [each for i, each in enumerate(value) if each not in value[:i]]
            value = (kinds * layers)[:layers]
        result[name] = value
    return result


class NotBuiltError(Exception):
    """The architecture needs more than smaller sizes, another package, or inputs other than tokens."""


@functools.lru_cache(2)
def tiny_config(name):
    cause = None
    for layers in (2, 4):
        try:
            default = transformers.AutoConfig.for_model(name)
            config = type(default).from_dict(_shrunk(default.to_dict(), layers) | _CHANGES.get(name, {}))
            with torch.device("meta"):
                size = (
                    ARCHITECTURES[name]
                    .from_config(copy.deepcopy(config), attn_implementation="eager")
                    .num_parameters()
                )
            if size <= _MOST_PARAMETERS:
                return config
            cause = f"{size} parameters"
        except Exception as error:
            cause = repr(error)
    raise NotBuiltError(cause)


def tiny_model(name, implementation):
    config = copy.deepcopy(tiny_config(name))
    torch.manual_seed(0)
    return (
        ARCHITECTURES[name]
        .from_config(config, attn_implementation=implementation, dtype=torch.float32)
        .eval()
    )


def _is_cross_attention(frame):
    """By what the module was called with, where the drop-in goes by its name."""
    sources = "key_value_states", "encoder_hidden_states", "cross_attention_states", "kv"
    return any(frame.f_locals.get(name) is not None for name in sources)


@contextlib.contextmanager
def eager_within(allowed):
    """Narrows eager self-attention to `allowed` [batch, n, n]. Queries and keys are the last of the n."""
    get_interface = transformers.AttentionInterface.get_interface

    def narrowing(interface, name, default):
        def attend(module, query, key, value, attention_mask=None, *args, **kwargs):
            if not _is_cross_attention(sys._getframe(1)):
                hidden = ~allowed[:, None, -query.shape[2] :, -key.shape[2] :]
                attention_mask = torch.zeros(()) if attention_mask is None else attention_mask
                attention_mask = attention_mask.where(~hidden, torch.finfo(torch.float32).min)
            return default(module, query, key, value, attention_mask, *args, **kwargs)

        return attend if name == "eager" else get_interface(interface, name, default)

    with mock.patch.object(transformers.AttentionInterface, "get_interface", narrowing):
        yield


def shifted(pattern_for, padding):
    """[batch, n, n]: each row's pattern, from its first real token. A pad's own row allows everything."""
    allowed = torch.ones(*padding.shape, padding.shape[1], dtype=torch.bool)
    for row, real in zip(allowed, padding.bool(), strict=True):
        start, length = int(real.int().argmax()), int(real.sum())
        row[real] = False
        row[start : start + length, start : start + length] = pattern_for(length, length).to_dense()
    return allowed
