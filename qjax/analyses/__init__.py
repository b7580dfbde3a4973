"""Questions put to a fit: where tasks waited, what a change would do, whether to trust it."""
