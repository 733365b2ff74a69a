"""Checks that a posterior exists. A sampler would not reveal that it does not."""
