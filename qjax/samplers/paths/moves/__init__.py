"""Metropolis-Hastings moves on the stays of a few tasks."""
