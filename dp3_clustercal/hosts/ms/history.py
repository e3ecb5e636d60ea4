"""Records in the MS itself: a keyword of the column, and rows of the HISTORY table."""

import json
import time
from dataclasses import asdict
from pathlib import Path

from ... import __version__
from ...safety.records import Record, pending, with_record
from .tables import Table, subtable

KEYWORD = "CLUSTERCAL_RUNS"
UNIX_EPOCH_S = 40587 * 86400  # on the scale of TIME


def read_records(ms: Table) -> list[Record]:
    """Those of all columns, oldest first, with the ones that DP3 steps left as files."""
    records = [
        Record.from_dict(values | {"column": column})
        for column in ms.colnames()
        if KEYWORD in ms.colkeywordnames(column)
        for values in json.loads(ms.getcolkeyword(column, KEYWORD))
    ]
    records.sort(key=lambda record: record.date)
    for record in pending(Path(ms.name())).values():
        if record.column in ms.colnames():
            records = with_record(records, record)
    return records


def write_records(ms: Table, records: list[Record]) -> None:
    """Replace all records. `records` must stem from `read_records`."""
    files = pending(Path(ms.name()))
    for column in ms.colnames():
        if own := [asdict(record) for record in records if record.column == column]:
            ms.putcolkeyword(column, KEYWORD, json.dumps(own))
        elif KEYWORD in ms.colkeywordnames(column):
            ms.removecolkeyword(column, KEYWORD)
    ms.flush()
    for path, record in files.items():
        add_history(ms, record, "Calibrated under DP3")
        path.unlink()


def add_history(ms: Table, record: Record, action: str) -> None:
    if "HISTORY" not in ms.keywordnames():
        return
    message = f"{action}: {record.source} to {record.column}, run {record.id}"
    parameters = [f"{key}={text}" for key, text in record.keys.items()]
    with subtable(ms, "HISTORY", write=True) as history:
        row = history.nrows()
        if row and history.getcell("MESSAGE", row - 1) == message:
            return
        history.addrows(1)
        for column, value in {
            "TIME": time.time() + UNIX_EPOCH_S,
            "OBSERVATION_ID": 0,
            "PRIORITY": "NORMAL",
            "APPLICATION": "dp3_clustercal",
            "ORIGIN": f"dp3_clustercal {__version__}",
            "APP_PARAMS": [*parameters, f"model_sha256={record.model}"],
            "CLI_COMMAND": [""],
            "MESSAGE": message,
        }.items():
            if isinstance(value, list) and history.getcoldesc(column).get("shape") is not None:
                value = ["\n".join(value)]  # old WSRT sets have room for one string only
            history.putcell(column, row, value)
        history.flush()
