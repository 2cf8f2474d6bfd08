"""Learning each important input's own orthonormal functions."""
