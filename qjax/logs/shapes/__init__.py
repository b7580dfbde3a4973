"""From a table of any shape to tasks and their events."""
