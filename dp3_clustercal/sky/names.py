"""Names that DP3, LSMTool and an H5parm all take literally."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable
from difflib import get_close_matches

from ..errors import SettingsError, SkyModelError
from ..formats.text import shown

MAX_NAME = 90  # LSMTool keeps 100 characters; the rest is room for a suffix
MAX_DIRECTION_BYTES = 127
# The patches from SAGECal's negative clusters. They count as listed in `keep`.
KEPT_PREFIX = "sagecal_keep_"

_MAX_ALTERNATIVES = 10_000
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


def matches(pattern: str, patches: dict[str, None], what: str = "The direction") -> list[str]:
    """Glob as DP3 does, with *, ?, [a-z], [^a] and {a,b}; failing that, take the name literally."""
    found: set[str] = set()
    if re.search(r"[*?\[{]", pattern):
        for plain in _alternatives(pattern.replace("[^", "[!")):
            found.update(patch for patch in patches if fnmatch.fnmatchcase(patch, plain))
    if not found and pattern not in patches:
        near = get_close_matches(pattern[:100], list(patches)[:10_000], n=1)
        some = ", ".join(map(shown, list(patches)[:5]))
        hint = f"Did you mean {shown(near[0])}?" if near else f"Its patches begin with {some}."
        raise SkyModelError(f"{what} {shown(pattern)} matches no patch of the model. {hint}")
    return sorted(found) or [pattern]


def _alternatives(pattern: str) -> list[str]:
    done, waiting = [], [pattern]
    for _ in range(_MAX_ALTERNATIVES):
        text = waiting.pop()
        if match := re.search(r"\{([^{}]*)}", text):
            waiting += [
                text[: match.start()] + x + text[match.end() :] for x in match[1].split(",")
            ]
        else:
            done.append(text)
        if not waiting:
            return done
    raise SettingsError(f"The direction {shown(pattern)} has too many alternatives in braces.")
