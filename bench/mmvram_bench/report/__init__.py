"""Results and their targets, as files, tables, charts and a page.

It may import `timing` and `peers`.
"""
