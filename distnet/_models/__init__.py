"""Calling a user's model."""
