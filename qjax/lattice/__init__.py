"""From events to the states and moves that they leave open."""
