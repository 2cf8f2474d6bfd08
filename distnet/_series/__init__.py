"""Sparse orthonormal series."""
