"""The CPU back end: Numba kernels with explicit SIMD, run on torch's thread pool.

A step makes one native call, to its *entry*. The entry describes the work in a *job*, and launches a *worker*
on it. Every thread calls that worker, which claims *tasks* until none are left. A *helper* is a function that
workers call through a pointer, so that it is compiled once for all of them.

Workers are compiled for an accumulator type only. Every other dtype, stride and direction passes through a
small buffer by way of a *converter* (tile/views.py), which keeps workers few and quick to compile. Only
the row engine (rows/) has helpers for each stored type, since it converts in registers.

Data is [outer, n, inner], and its parts have these names:

    sequence   The n elements of one (outer, inner) pair.
    line       A sequence that is read with vectors along n.
    column     A sequence that has one lane of each vector. Adjacent ones make a *column group*.
    row        The elements of all the inner indices, at one position.
    lane       One slot of a SIMD vector.
    chunk      The part of a line or of a column group that one task takes.
    tile       The part of a chunk that is in the buffers at one time: at most 4,096 elements.
    fragment   The part of a segment that lies within one tile.
    head       The first element of a segment.

These parameters recur:

    call       An entry's status and scratch memory (runtime/entries.py).
    control    The counters that the threads of one launch share (runtime/pool.py).
    element    The dtype to compute in, as a compile-time constant (simd/elements.py).
    op         The operator to combine by, also a compile-time constant (simd/operators.py).

A *stride* or a *pitch* counts elements, and a view's *steps* count bytes.
"""
