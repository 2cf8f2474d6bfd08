"""What the user brings: inputs and a model."""
