"""A model's inputs and their distributions."""
