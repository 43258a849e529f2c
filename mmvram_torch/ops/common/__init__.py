"""What the ops share: checks, segments, views, rules for vmap, and the parts of derivatives.

It imports no other folder of `ops`.
"""
