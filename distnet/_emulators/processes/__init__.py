"""The emulator that a goal learns from its runs: a mixture of Gaussian processes.

A *quantity* is one number that every run gives, such as a cost. Its emulator is made in this order:

1. `known_runs.py` holds the runs.
2. `quantities.py` takes the quantity's stored hyperparameters, or has them learned.
3. `near_level.py` chooses a transform, and the runs to learn from. `learner.py` does the learning, and first asks
   `many_inputs.py` for directions if the inputs are many.
4. `mixture.py` weighs the processes, and `emulator.py` gives the mixture the interface that questions use.
"""
