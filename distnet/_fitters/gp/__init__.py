"""Gaussian processes, which learn far more from few points than a sparse search can.

`covariance.py` has the interface of a kernel. `matern.py`, `oblique.py`, `weighted.py`, `bounded.py` and `ridge.py`
implement it. `likelihood.py` learns a kernel's parameters, and `process.py` conditions on runs. `fitter.py` and
`wider.py` offer processes to a fit, and `records.py` stores them.
"""
