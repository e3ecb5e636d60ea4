"""The station beam: where and when EveryBeam is asked for it, and the table that holds it."""
