"""Probabilities and quantiles of any emulator, with their intervals.

`limits.py` reads the user's event, and `events.py` puts it on emulators. `sampling.py` draws weighted samples, by
`importance.py` or `subset_simulation.py` for a tail. `chances.py` and `quantiles.py` turn those into answers. The
notes for users come from `from_series.py` for a fitted series, and from `from_runs.py` after a goal.
"""
