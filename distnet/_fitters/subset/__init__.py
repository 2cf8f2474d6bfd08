"""Best-subset regression on polynomials of low degree, for runs that are too few for the sparse search."""
