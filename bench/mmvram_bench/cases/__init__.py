"""What is measured: each case's inputs, contenders and oracle, and how a case is verified and run.

It may import `report`, `timing` and `peers`.
"""
