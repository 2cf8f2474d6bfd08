"""Probabilities and quantiles of any emulator, with their intervals."""
