"""The Triton back end, for CUDA, ROCm and Triton's interpreter.

Data is [outer, n, inner], and ops run along n. Each (outer, inner) pair is a *sequence*. A Triton *program*
is a CUDA thread block, and the kernels share the work among programs in these terms:

- A *tile* is what a program holds in registers at once. It is [rows, columns]: `rows` positions along n, of
  `columns` adjacent sequences. A *line* tile has one column, and the matrix unit sees it as rows of s.
- A *strip* is the sequences that share tiles, and a program's *coords* say which strip it has.
- A *chunk* is the consecutive tiles of a strip that one program takes. In a line it is usually one tile.
- A *head* is the first element of a segment, and a *fragment* is a segment's part within a tile or a chunk.
- A *carry* is the running total that enters a tile or a chunk from those before it.

The *matrix unit* (MMU) is the tensor cores, and the *vector unit* (VCU) is all other arithmetic.

No program depends on another making progress, and two that write one place write the same value. So any order
of programs gives the same bits.

A function whose name ends in `_kernel` is launched, and the other `triton.jit` functions are inlined into
those. Every kernel's first parameter is `first_program`, the number of its launch's program 0, since a large
grid takes several launches. Its last is `CONFIG`, a `runtime.config.Config`. Parameters in capitals are
compile-time constants, and so is whether an argument is None. `num_outer`, `n` and `num_inner` are the data's
sizes. Each `plan_` function is a planner: `interface` says what that is, and the CPU's planner of the same
name says what its step computes.
"""
