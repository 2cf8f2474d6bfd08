"""What a series tells: its error and its indices."""
