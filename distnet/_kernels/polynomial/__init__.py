"""Polynomial series, and the dense algebra of their fits."""
