"""The emulator that every fit has: a series, with its error as the validation has measured and mapped it."""
