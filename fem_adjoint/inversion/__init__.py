"""Priors, optimisers and the posterior."""
