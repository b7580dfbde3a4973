"""Samplers of the parameters alone, with the hidden paths summed out."""
