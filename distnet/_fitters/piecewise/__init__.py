"""Learned functions: piecewise polynomials that replace an input's usual ones at kinks, jumps and singular ends.

Seen from one input x, a series is ``sum_r g_r(x) * factor_r(other inputs)``, plus terms without x. Each summand is
called a *direction*. With the factors held fixed, finding the ``g_r`` is a regression in one variable, on a `Line`.

- `refinement` is the entry point. It alternates between learning functions and searching for terms.
- `backfitting` makes one sweep over the inputs.
- `cuts` divides an input's range into pieces, `segment` fits each, and `edges` classifies what lies between them.
- `rotation` makes the fitted functions orthonormal, with the integrals of `measure`.
- `pooling` gives several series one set of functions.

The prices, thresholds and stopping rules in this package were chosen by trial, unless their comment derives them.
"""
