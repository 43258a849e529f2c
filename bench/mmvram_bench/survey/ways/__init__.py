"""The ways in which plain torch makes each of our calls.

Each function here takes a `Call` and gives its `Ways`. The first of them, run in 64 bits, is the oracle.
What a function does before it returns is not timed, so it prepares only what a user of torch would hold.
"""
