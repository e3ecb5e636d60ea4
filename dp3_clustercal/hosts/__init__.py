"""Hosts move arrays between a MeasurementSet and the engine, and do no arithmetic."""
