"""The ops behind `sparse_attention`: the fused and the unfused form, patterns, and where queries lie in them.

Of the other folders of `ops`, it may import `sparse`, `sort`, `scatter`, `reduce`, `scan` and `common`.
"""
