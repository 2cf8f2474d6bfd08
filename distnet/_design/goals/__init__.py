"""What runs can be chosen for: one file for each goal."""
