"""Gaussian processes, which learn far more from few points than a sparse search can."""
