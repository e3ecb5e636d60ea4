"""Protection for casacore's own bookkeeping.

On every flush casacore empties a storage manager's header file and writes it again, and it adds
a row to a table in several writes. A kill or a full disk in between leaves a table that no program
can open. So the journal holds copies, which go back only where a file is evidently torn.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...files import whole_file

LARGEST_HEADER = 1 << 20
SPARE_BYTES = 1 << 16  # for a new keyword, a new header and a row of HISTORY
MAGIC = b"\xbe\xbe\xbe\xbe"  # starts a header. Its length follows, and is written last.


def save_headers(ms: Path, journal: Path) -> None:
    paths = (path for path in ms.iterdir() if re.fullmatch(r"table\.(dat|f\d+)", path.name))
    copies = {path.name: path.read_bytes().hex() for path in paths if _is_whole_header(path)}
    if copies != _saved_headers(journal):
        with whole_file(journal / "headers.json") as draft:
            draft.write_text(json.dumps(copies))


def _saved_headers(journal: Path) -> dict[str, str]:
    path = journal / "headers.json"
    return json.loads(path.read_text()) if path.exists() else {}


def require_room(ms: Path, journal: Path) -> None:
    """Fail now if casacore could not rewrite its files, since it would abort the process.

    Only a real write tells, for a quota does not show in the free space.
    """
    with tempfile.TemporaryFile(dir=journal) as trial:
        trial.write(bytes(2 * (ms / "table.dat").stat().st_size + SPARE_BYTES))


@contextmanager
def history_saved(ms: Path, journal: Path) -> Iterator[None]:
    """Keep a copy of the HISTORY table while it is being changed."""
    draft, copy = journal / "history.part", journal / "history"
    if (ms / "HISTORY").is_dir():
        shutil.rmtree(draft, ignore_errors=True)
        shutil.copytree(ms / "HISTORY", draft)
        draft.rename(copy)
    require_room(ms, journal)
    yield
    _drop(copy)


def repair(ms: Path, journal: Path) -> None:
    """Mend what an interrupted write has torn. The table must not be open."""
    for name, content in _saved_headers(journal).items():
        path = ms / Path(name).name
        if path.exists() and not _is_whole_header(path) and _starts_like_header(path):
            path.write_bytes(bytes.fromhex(content))
    if (journal / "history").is_dir():
        for copy in (journal / "history").iterdir():
            shutil.copyfile(copy, ms / "HISTORY" / copy.name)
        _drop(journal / "history")


def _drop(folder: Path) -> None:
    if folder.exists():
        trash = folder.with_suffix(".part")
        shutil.rmtree(trash, ignore_errors=True)
        shutil.rmtree(folder.rename(trash))


def _starts_like_header(path: Path) -> bool:
    with open(path, "rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


def _is_whole_header(path: Path) -> bool:
    """A file of one object as casacore writes it, with a length that agrees with the file's."""
    with open(path, "rb") as file:
        start, size = file.read(8), os.fstat(file.fileno()).st_size
    length = int.from_bytes(start[4:], "big")
    return start[:4] == MAGIC and length == size - 4 and size <= LARGEST_HEADER
