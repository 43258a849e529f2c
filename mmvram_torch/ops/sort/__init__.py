"""The ops that rearrange or choose elements: `compress`, `group`, `split`, `sort`, `topk` and `top_p`.

Of the other folders of `ops`, it may import `scan` and `common`.
"""
