"""From users' files to validated events."""
