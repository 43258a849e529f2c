"""SpMV, SpMM and SDDMM, on a matrix given as its arrays."""
