"""Sampling errors other than normal ones with known variances."""
