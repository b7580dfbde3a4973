"""The network: its description, its disciplines and its parameters."""
