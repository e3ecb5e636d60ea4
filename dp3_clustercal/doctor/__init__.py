"""Checks of an installation, for `clustercal doctor`. They change nothing of the user's."""
