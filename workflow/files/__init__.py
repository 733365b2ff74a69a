"""Reading tables and model files, and writing and restoring results."""
