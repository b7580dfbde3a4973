"""The sampler for crowded periods, which carries a path and changes it a little at a time."""
