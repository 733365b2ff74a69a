"""Samplers of the posterior. Each takes a model and `Settings`, and returns `Samples`."""
