"""Sparse series grown to fit a budget of evaluations."""
