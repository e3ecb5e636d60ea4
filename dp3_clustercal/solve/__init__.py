"""SAGE on the sums of a cell, or on its samples. docs/method.md gives the equations."""
