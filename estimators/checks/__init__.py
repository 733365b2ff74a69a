"""The arithmetic of the model checks."""
