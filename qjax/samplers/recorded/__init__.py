"""The sampler for a log that records every move, which needs neither a lattice nor a path."""
