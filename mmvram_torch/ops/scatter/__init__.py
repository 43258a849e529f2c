"""Private ops that move elements: to their neighbours' places, or by a position for each.

Of the other folders of `ops`, it may import `scan` and `common`.
"""
