"""The ops of `mm.paper`, which are the paper's unfused steps and its pipelines, and `revert`.

Of the other folders of `ops`, it may import `sparse`, `sort`, `scatter`, `reduce`, `scan` and `common`.
"""
