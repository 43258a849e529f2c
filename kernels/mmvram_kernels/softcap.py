"""How attention's kernels take tanh, which caps a score.

It is (1 - e) / (1 + e) for e = exp(-2|x|). That cancels near zero, where a ratio of polynomials takes over.
"""

NUMERATOR, DENOMINATOR = (1.0, 1 / 9, 1 / 945), (1.0, 4 / 9, 1 / 63)
"""Of Padé's approximant to tanh(x) / x, in powers of x²."""
NEAR_ZERO = {32: 0.5, 64: 0.125}
"""By a float's width: up to here, the approximant's error is under a rounding."""
