"""The samplers, the choice between them, checkpoints and devices."""
