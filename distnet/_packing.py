"""Arrays of a few thousand numbers as text, so that JSON can hold them exactly and compactly."""

import base64

import numpy as np


def packed(numbers: np.ndarray) -> str:
    """Return an array's numbers, in C order, as little-endian doubles in base 64."""
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> np.ndarray:
    """Return the flat, read-only array that `packed` made this text from."""
    return np.frombuffer(base64.b64decode(text), "<f8")
