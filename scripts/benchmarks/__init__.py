"""Benchmarks and experiments. Run them from the clone's root, as ``python -m scripts.benchmarks.NAME``."""
