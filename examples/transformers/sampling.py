"""Samples from distilgpt2 through transformers' top-k and top-p, and through ours. It downloads the model."""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, LogitsProcessorList

from mmvram_torch.compat.transformers import TopPLogitsProcessor

MODEL, TOP_P, TOP_K = "distilbert/distilgpt2", 0.9, 200


def main() -> None:
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
    prompt = tokenizer("The river rose all night, and", return_tensors="pt")
    theirs = {"top_p": TOP_P, "top_k": TOP_K}
    # top_k=0 switches off the top-k that `generate` applies by default.
    ours = {"top_k": 0, "logits_processor": LogitsProcessorList([TopPLogitsProcessor(TOP_P, TOP_K)])}
    for name, options in (("transformers", theirs), ("mmvram", ours)):
        torch.manual_seed(0)
        tokens = model.generate(
            **prompt, **options, do_sample=True, max_new_tokens=40, pad_token_id=tokenizer.eos_token_id
        )
        print(f"{name}: {tokenizer.decode(tokens[0])!r}")


if __name__ == "__main__":
    main()
