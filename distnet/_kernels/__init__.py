"""Loops that Numba compiles: arrays in, arrays out.

========================================  ==========================================================
`terms`, `term_order`, `term_table`       sparse multi-indices: storing, sorting and finding them
`walsh`                                   digital nets, their spectra, and Walsh series
`screening`                               the candidate set K, and the vote on its members
`polynomial`                              polynomial series, and polynomials on pieces
`one_point`, `domain`                     a series at a single point; the check of points' bounds
`jit`, `simd`, `examples`                 how kernels are compiled and cached, and their vectors
`cores`, `one_thread`                     how many threads to use
========================================  ==========================================================

Most kernels may not allocate. A plain function then makes the result and the workspace, and a private kernel fills
them. Casts of indices to ``uint64`` spare Numba's check for negative indices. Sums keep a fixed order, so that
results have the same bits on every CPU.
"""
