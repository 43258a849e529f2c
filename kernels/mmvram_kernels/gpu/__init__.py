"""The Triton back end, for CUDA, ROCm and Triton's interpreter.

Every kernel works on tiles of [rows, columns]: `rows` positions along n of `columns` lanes. A *line* tile
has one column, and the matrix unit sees it as rows of s. A program takes a *span* of consecutive tiles.
No program waits for another, and two that write one place write the same, so any order of programs
gives the same bits.
"""
