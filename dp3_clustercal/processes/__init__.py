"""Other Python processes, for libraries that cannot share ours, and signals."""
