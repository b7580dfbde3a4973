"""Pure JAX functions of padded arrays. They know no names and no files."""
