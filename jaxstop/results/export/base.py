"""The printing and export methods that all of jaxstop's tables share."""

import os
from typing import TYPE_CHECKING, Any

from ...console.messages import printable
from .. import storage
from . import formats
from .formats import Sheet

if TYPE_CHECKING:
    import pandas

Destination = str | os.PathLike[str] | None


class Exports:
    """A base class that gives a table its printed form and export methods such as `to_csv`.

    Each text export returns a string, and also writes the string to a file if it is given a path.
    """

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def _records(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def _names(self) -> list[str]:
        """Return the column names to use when exporting a table that has no rows."""
        return []

    def __repr__(self) -> str:
        return self._sheet().text(printable)

    def _repr_html_(self) -> str:
        return self._sheet().html()

    def to_markdown(self, path: Destination = None) -> str:
        """Return the table as Markdown, with the same columns as when it is printed.

        Args:
            path: If given, the text is also written to this file.

        Returns:
            The Markdown text.

        Examples:
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> table.to_markdown().splitlines()[-1].split("|")[1].strip()
            '0.05'
        """
        return _deliver(self._sheet().markdown(), path)

    def to_latex(self, path: Destination = None) -> str:
        """Return the table as a LaTeX `tabular`, with the same columns as when it is printed.

        Args:
            path: If given, the text is also written to this file.

        Returns:
            The LaTeX source.

        Examples:
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> "tabular" in table.to_latex()
            True
        """
        return _deliver(self._sheet().latex(), path)

    def to_csv(self, path: Destination = None) -> str:
        """Return the table as CSV, with a header and one line for each row.

        Text that begins with =, +, - or @ gets a leading apostrophe, so that a spreadsheet does not
        run it as a formula.

        Args:
            path: If given, the text is also written to this file.

        Returns:
            The CSV text.

        Examples:
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> table.to_csv().split(",")[:3]
            ['model', 'target', 'rule']
        """
        return _deliver(formats.csv_text(self._records(), self._names()), path)

    def to_json(self, path: Destination = None) -> str:
        """Return the table as JSON: a list with one object for each row.

        Args:
            path: If given, the text is also written to this file.

        Returns:
            The JSON text.

        Examples:
            >>> import json
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> [row["eps"] for row in json.loads(table.to_json())]
            [0.1, 0.05]
        """
        return _deliver(formats.json_text(self._records()), path)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a pandas data frame with the settings and statistics of each row.

        pandas must be installed.

        Examples:
            >>> import jaxstop as js
            >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
            >>> table.to_pandas()["eps"].tolist()
            [0.1, 0.05]
        """
        records = self._records()
        return import_pandas().DataFrame(records, columns=None if records else self._names())


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas needs the package pandas, which is not installed. Run: pip install pandas"
        ) from None
    return pandas


def _deliver(text: str, path: Destination) -> str:
    if path is not None:
        storage.write_text(path, text)
    return text
