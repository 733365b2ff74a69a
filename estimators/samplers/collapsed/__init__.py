"""The default sampler, which integrates the effects out."""
