"""Pure JAX functions of padded arrays, and the host code that packs those arrays."""
