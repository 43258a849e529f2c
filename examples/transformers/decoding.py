"""Decodes three requests with `mm.sample`, each with its own settings. It downloads distilgpt2."""

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import mmvram_torch as mm

MODEL, STEPS = "distilbert/distilgpt2", 30
REQUESTS = {  # greedy, cautious and free
    "temperature": torch.tensor([0.0, 0.7, 1.2]),
    "top_k": torch.tensor([0, 50, 0]),
    "top_p": torch.tensor([1.0, 0.9, 0.95]),
    "min_p": torch.tensor([0.0, 0.0, 0.02]),
}


@torch.no_grad()
def decode(model: torch.nn.Module, prompts: Tensor, steps: int, **settings: Tensor) -> Tensor:
    text, latest, cache = prompts, prompts, None
    for _ in range(steps):
        output = model(latest, past_key_values=cache)
        cache, latest = output.past_key_values, mm.sample(output.logits[:, -1], **settings)[:, None]
        text = torch.cat([text, latest], 1)
    return text


def main() -> None:
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
    prompts = tokenizer(["The river rose all night, and"] * 3, return_tensors="pt").input_ids
    torch.manual_seed(0)
    texts = decode(model, prompts, STEPS, **REQUESTS)
    for temperature, text in zip(REQUESTS["temperature"], texts, strict=True):
        print(f"at a temperature of {temperature:.1f}: {tokenizer.decode(text)!r}")


if __name__ == "__main__":
    main()
