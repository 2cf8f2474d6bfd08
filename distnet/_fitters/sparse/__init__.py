"""Adaptive sparse regression in orthonormal polynomials (polynomial chaos) or in Walsh functions.

A *term* is a product of one basis function for each of a few inputs. It is stored as *entries*, each an input and an
index: a degree, or a Walsh index. A term's *score* is its coefficient in standard errors. A *level* is a prefix of
the
runs, with twice as many as the level before.

`race` is the entry point. It runs a `Search` in each basis, which is a `Space`. On each level, a search alternates
between `revision`, which admits and drops terms, and `solver`, which fits their coefficients.

The thresholds, budgets and stopping rules in this package were chosen by trial, unless their comment derives them.
"""
