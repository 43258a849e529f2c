"""A pretrained GPT-2 that attends to a window and the first tokens. Running it downloads the model."""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import mmvram_torch as mm
from mmvram_torch.compat.transformers import register

MODEL = "distilbert/distilgpt2"
PROMPT = "A sparse matrix is a matrix in which most of the elements are zero. To save memory, a program"


def window(q_len: int, kv_len: int) -> mm.patterns.Pattern:
    return mm.patterns.longformer(kv_len, window=16, global_tokens=4)


@torch.no_grad()
def main() -> None:
    register("window", window)
    print((window(40, 40) & mm.patterns.causal(40)).draw(20))
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    inputs = tokenizer(PROMPT, return_tensors="pt")
    for implementation in ("sdpa", "window"):
        model = AutoModelForCausalLM.from_pretrained(MODEL, attn_implementation=implementation)
        tokens = model.generate(**inputs, max_new_tokens=20, pad_token_id=tokenizer.eos_token_id)
        print(f"{implementation}: {tokenizer.decode(tokens[0])!r}")


if __name__ == "__main__":
    main()
