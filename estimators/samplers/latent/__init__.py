"""The samplers for a model that is not normal: counts, links, heavy tails and estimated variances."""
