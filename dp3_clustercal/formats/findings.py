"""What the readers of sky models have to say about a file."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .text import TextError, shown


@dataclass
class Findings:
    """What reading a file brought to light, each kind at its first line."""

    not_for_dp3: TextError | None = None  # why DP3 refuses the file
    warnings: dict[str, TextError] = field(default_factory=dict)
    disputed: dict[bool, TextError] = field(default_factory=dict)  # angles, by `absurd`

    def dp3_refuses(self, line: int, cause: str) -> None:
        self.not_for_dp3 = self.not_for_dp3 or TextError(line, cause)

    def warn(self, kind: str, line: int, cause: str) -> None:
        self.warnings.setdefault(kind, TextError(line, cause))


Columns = dict[str, np.ndarray]


def refuse(table: Columns, bad: np.ndarray, cause: str) -> None:
    """Raise for the first source that is `bad`."""
    for row in np.flatnonzero(bad):
        raise TextError(table["line"][row], f"source {shown(table['name'][row])} {cause}")
