"""From stamps to times within each realization."""
