"""Samples from distilgpt2 as it is, and again after `accelerate_sampling`. It downloads the model."""

import copy

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from mmvram_torch.compat.transformers import accelerate_sampling

MODEL = "distilbert/distilgpt2"
SETTINGS = {"do_sample": True, "temperature": 0.8, "top_k": 200, "top_p": 0.9, "max_new_tokens": 40}


def main() -> None:
    tokenizer, stock = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
    prompt = tokenizer("The river rose all night, and", return_tensors="pt")
    for name, model in (("transformers", stock), ("mmvram", accelerate_sampling(copy.deepcopy(stock)))):
        torch.manual_seed(0)
        tokens = model.generate(**prompt, **SETTINGS, pad_token_id=tokenizer.eos_token_id)
        print(f"{name}: {tokenizer.decode(tokens[0])!r}")


if __name__ == "__main__":
    main()
