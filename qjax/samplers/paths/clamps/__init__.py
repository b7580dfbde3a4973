"""The paper's path step where no lattice is built, with clamps that bound the states."""
