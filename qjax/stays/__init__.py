"""Metropolis moves on one task at a time, which carry most of the mixing of crowded periods."""
