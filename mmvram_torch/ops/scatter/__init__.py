"""Private ops that gather elements by an index, or add them up by one.

Of the other folders of `ops`, it may import `scan` and `common`.
"""
