"""Sparse orthonormal series, and the surrogate made of them."""
