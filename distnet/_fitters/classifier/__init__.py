"""The Gaussian process classifier: for binary outputs, for where runs fail, and for the side of a limit."""
