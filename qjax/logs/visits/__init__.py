"""From a table of visits or of steps to events."""
