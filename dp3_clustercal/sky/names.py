"""Names that DP3, LSMTool and an H5parm all take literally."""

from __future__ import annotations

import re
from collections.abc import Iterable

MAX_NAME = 90  # LSMTool keeps 100 characters; the rest is room for a suffix
MAX_DIRECTION_BYTES = 127
# Marks a patch that is solved for but not subtracted. Being part of the name, the mark survives
# in the clustered model and the H5parm.
KEPT_PREFIX = "sagecal_keep_"

_UNSAFE_IN_PATCH = re.compile(r"[^A-Za-z0-9_+. -]|^ | $")
_UNSAFE_IN_SOURCE = re.compile(r"""[,'"\[\]#\\\x00-\x1f\x7f-\x9f]|[^\S ]|^ | $""")


def safe_patch_names(names: Iterable[str]) -> list[str]:
    """A different name for each of `names`, free of glob characters. Safe ones stay as they are."""
    given = list(names)
    safe = [_UNSAFE_IN_PATCH.sub("_", name[:MAX_NAME]) or "_" for name in given]
    safe = [name if _is_safe(name) else new for name, new in zip(given, safe, strict=True)]
    owner: dict[str, int] = {}
    for index in sorted(range(len(given)), key=lambda index: safe[index] != given[index]):
        owner.setdefault(safe[index], index)
    copies: dict[str, int] = {}
    for index, stem in enumerate(safe):
        while owner.setdefault(safe[index], index) != index:
            copies[stem[:MAX_NAME]] = copy = copies.get(stem[:MAX_NAME], 1) + 1
            safe[index] = f"{stem[:MAX_NAME]}_{copy}"
    return safe


def _is_safe(name: str) -> bool:
    return 0 < len(name) <= 100 and not _UNSAFE_IN_PATCH.search(name)


def safe_source_name(name: str) -> str:
    """LSMTool knows no quoting, and skips lines that start with "format"."""
    name = _UNSAFE_IN_SOURCE.sub("_", name)
    return f"_{name}" if name[:6].lower() in ("", "format") else name
