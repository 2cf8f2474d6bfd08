"""Sums of polynomials, and polynomials on pieces."""
