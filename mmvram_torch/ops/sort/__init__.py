"""The ops that rearrange or choose elements: `compress`, `group`, `split`, `sort`, `topk`, `top_p`, `sample`.

Of the other folders of `ops`, it may import `scan` and `common`.
"""
