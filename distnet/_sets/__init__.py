"""Candidate sets of Walsh indices: counted and walked, never listed."""
