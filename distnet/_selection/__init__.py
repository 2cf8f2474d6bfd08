"""Which fit wins, and its error."""
