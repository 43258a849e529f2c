"""The ops that rearrange or choose elements: `compress`, `group`, `split`, `sort`, `topk` and `top_p`."""
