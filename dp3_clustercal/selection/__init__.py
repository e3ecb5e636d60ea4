"""Choosing the number of clusters and the size of the cells. docs/selection.md has the method."""
