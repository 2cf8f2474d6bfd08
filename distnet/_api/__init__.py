"""The Python functions and classes that users call."""
