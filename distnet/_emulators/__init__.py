"""What the runs tell about a model anywhere in its domain: predictions with their uncertainty and their noise."""
