"""A log's names and moves, set against a model."""
