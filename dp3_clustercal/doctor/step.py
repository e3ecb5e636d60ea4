"""A DP3 step that shows that it ran. It loads what the real step loads, but compiles nothing."""

import importlib
from pathlib import Path
from typing import Any

import dp3


class Witness(dp3.Step):
    """Writes the number of slots that it saw to the file that the key `out` names."""

    def __init__(self, parset: Any, prefix: str) -> None:
        super().__init__()
        for module in ("..hosts.dp3.step", "..engine.core"):
            importlib.import_module(module, __package__)
        self._out, self._slots = Path(parset.get_string(f"{prefix}out")), 0

    def get_required_fields(self) -> Any:
        return dp3.Fields.DATA

    def get_provided_fields(self) -> Any:
        return dp3.Fields()

    def show(self) -> None:
        print("Witness")

    def process(self, buffer: Any) -> bool:
        buffer.get_data()
        self._slots += 1
        return True

    def finish(self) -> None:
        self._out.write_text(str(self._slots))
