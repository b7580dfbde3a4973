"""How a network moves: its states, the path, the replay of a station and the density."""
