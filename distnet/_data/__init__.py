"""The runs that a fit is made from, and their folds."""
