"""What a model takes and gives: its inputs with their distributions, and the layout of its outputs."""
