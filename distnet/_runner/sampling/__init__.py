"""Getting the model's values into the store."""
