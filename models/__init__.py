"""What is assumed: the hierarchical-normal factory, its structures and priors, and the built-in models."""
