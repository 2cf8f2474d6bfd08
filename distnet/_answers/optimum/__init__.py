"""The best design, also under uncertainty."""
