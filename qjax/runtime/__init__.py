"""What a run needs from its machine: compiling, random numbers, devices, checkpoints, progress."""
