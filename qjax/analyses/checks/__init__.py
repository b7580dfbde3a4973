"""Reasons to doubt a model."""
