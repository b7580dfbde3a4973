"""The samplers, the one contract that they keep, and the choice between them."""
