"""Coherencies of the clusters, on the grid of baselines and samples that the solver uses."""
