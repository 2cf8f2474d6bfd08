"""The fitter for curves and fields: a few principal components, each fitted like one output."""
