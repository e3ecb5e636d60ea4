"""The table of sources, and its clustering."""
