"""A path held as linked lines, in which one stay can be moved and weighed on its own."""
