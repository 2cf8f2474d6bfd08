"""A surrogate as a file for other programs. Each format is printed from the same straight-line program."""
