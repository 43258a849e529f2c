"""What a pattern costs a pretrained GPT-2, in perplexity. Running it downloads the model.

A model that was trained on dense attention parks its spare attention on the first tokens. A window alone
takes them away, and ruins it. With a few global tokens, it loses only what lay outside the window.
"""

import pydoc_data.topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import mmvram_torch as mm
from mmvram_torch.compat.transformers import register

MODEL, LENGTH = "distilbert/distilgpt2", 1024
TEXT = pydoc_data.topics.topics["types"]  # a chapter of Python's manual, which every installation has
PATTERNS = {
    "window_128": mm.patterns.sliding_window(LENGTH, 128),
    "window_128_and_first_4": mm.patterns.longformer(LENGTH, 128, global_tokens=4),
    "window_512_and_first_4": mm.patterns.longformer(LENGTH, 512, global_tokens=4),
}


@torch.no_grad()
def main() -> None:
    for name, pattern in PATTERNS.items():
        register(name, pattern)
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
    ids = tokenizer(" ".join(TEXT.split()), return_tensors="pt", max_length=LENGTH, truncation=True).input_ids
    for implementation in ("sdpa", *PATTERNS):
        model.set_attn_implementation(implementation)
        print(f"{implementation}: perplexity {model(ids, labels=ids).loss.exp():.1f}")
    tokens = model.generate(ids[:, :-20], max_new_tokens=20, pad_token_id=tokenizer.eos_token_id)
    print(f"It goes on: {tokenizer.decode(tokens[0, -20:])!r}")


if __name__ == "__main__":
    main()
