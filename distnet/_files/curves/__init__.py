"""Curves and fields in tables: a column for each cell, or a row."""
