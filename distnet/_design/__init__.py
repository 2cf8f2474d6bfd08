"""Which points to run.

Without a goal, the points are those of digital nets (`nets.py`). A *goal* is one question, such as a probability or a
minimum, for which each batch of runs is chosen by what the earlier ones show:

1. `chooser.py` gathers the runs as `Observations`, and hands them to the goal's search in `goals`.
2. That search emulates a few *quantities* of each run, such as its margin to a limit, by Gaussian processes.
3. `batch.py` then takes the candidates that maximise the goal's acquisition function.
"""
