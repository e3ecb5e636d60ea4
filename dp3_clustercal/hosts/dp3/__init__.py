"""DP3 as host: the Python step, and a launcher for the DP3 wheel."""
