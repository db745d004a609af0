"""Loading of saved tables and checkpoints."""

import os
from typing import Any

import numpy as np

from ..console.messages import warn
from ..results import storage
from ..results.row_data import RowData
from ..results.summaries import SummaryTable
from ..results.tables import TABLES, ComparisonTable, CoverageTable, RiskTable, VarianceTable
from ..stopping.replicate import table_of_checkpoint
from ..stopping.replication.journal import is_journal
from .risk import with_oracles


def _finished_prefix(row_data: RowData) -> int:
    """Return the number of a row's replications that precede its first unfinished one.

    Short runs finish first, so using all the finished replications would give a biased sample.
    """
    pending = row_data.pending(len(row_data))
    return int(pending[0]) if len(pending) else len(row_data)


def load(
    path: str | os.PathLike[str],
) -> CoverageTable | ComparisonTable | RiskTable | VarianceTable | SummaryTable:
    """Load a table from a file that `table.save` or `checkpoint=` wrote.

    Nothing in the file is executed. If the file is the checkpoint of an unfinished study, there is
    a warning, and each row has only the replications before its first unfinished one.

    Args:
        path: The file to read.

    Returns:
        The kind of table that was saved: a `CoverageTable`, `RiskTable`, `VarianceTable` or
        `SummaryTable`, or the result of `compare`.

    Examples:
        >>> import tempfile
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.save(f"{folder}/study.npz")
        ...     loaded = js.load(f"{folder}/study.npz")
        >>> loaded[0].coverage == table[0].coverage
        True
    """
    if is_journal(path):
        return table_of_checkpoint(path)
    stored = storage.read(path)
    if stored.kind not in (*TABLES, "summary"):
        raise ValueError(
            f"{path} holds a table of the kind {stored.kind!r}, which this version of jaxstop "
            "does not know. Upgrade to a newer jaxstop to load it."
        )
    try:
        with np.errstate(all="ignore"):
            table = _table(stored)
            # A damaged file can have values of the right types that are inconsistent. Format the
            # table now, so that any error names the file instead of appearing when the table is
            # printed.
            (str(table) + table.to_csv()).encode()
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise storage.damaged(path, error) from None
    if any(_finished_prefix(row_data) < len(row_data) for row_data in stored.rows_data):
        warn(
            f"{path} is an unfinished checkpoint, so the table has fewer replications than the "
            "study asked for. To finish the study, repeat the original call with the same "
            "checkpoint=."
        )
    return table


def _table(stored: storage.Stored) -> Any:
    """Build a table from a file's contents, cutting each row at its first unfinished run."""
    if stored.kind == "summary":
        return SummaryTable._restored(stored)
    rows_data = stored.rows_data
    counts = [_finished_prefix(row_data) for row_data in rows_data]
    if counts != [len(row_data) for row_data in rows_data]:
        for row_data, count in zip(rows_data, list(counts), strict=True):
            if "oracle_of" in row_data.settings and count < counts[row_data.settings["oracle_of"]]:
                row_data.settings["unfinished"] = True
        rows_data = [
            row_data.first(counts[row_data.settings.get("oracle_of", index)])
            for index, row_data in enumerate(rows_data)
            if not row_data.settings.get("unfinished")
        ]
    if stored.kind == "risk":
        rows_data = with_oracles(
            [row for row in rows_data if len(row) or "oracle_of" not in row.settings]
        )
    return TABLES[stored.kind](
        [row_data for row_data in rows_data if len(row_data)], stored.versions
    )
