"""The outcome of one check."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    subject: str
    text: str
    remedy: str = ""
    broken: bool = False  # a part that is installed fails, and nothing of ours gets around it
