"""A finished fit as data: its draws, its summary and its folder."""
