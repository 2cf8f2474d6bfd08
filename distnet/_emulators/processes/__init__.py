"""The emulator that a goal learns from its runs: a mixture of Gaussian processes."""
