"""A first model for a log: the roles of its columns, its routes and its servers."""
