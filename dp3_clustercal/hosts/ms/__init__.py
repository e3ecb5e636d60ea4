"""The casacore host. Only this folder opens tables, and never in a process that runs DP3."""
