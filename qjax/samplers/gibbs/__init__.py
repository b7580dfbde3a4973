"""Samplers that draw whole paths through the lattice: the paper's, and one by exact bridges."""
