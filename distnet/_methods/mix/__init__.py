"""The fitter for few points: several members, mixed by cross-validation into one series."""
