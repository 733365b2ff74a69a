"""The hand-written Gibbs sampler, alone and as a PyMC step."""
