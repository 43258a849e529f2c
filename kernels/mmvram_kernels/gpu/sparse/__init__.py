"""SpMV, SpMM and SDDMM, and the analysis of a matrix."""
