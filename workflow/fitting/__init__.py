"""From a model file and tables to a `Fit`."""
