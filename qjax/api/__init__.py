"""The public functions and classes that span several packages."""
