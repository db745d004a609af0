"""Read the column names and settings that PLUMED and Stan write in the comments of a file."""

import re

from .records import TextRow

_FIELDS = re.compile(r"\s*#!\s*FIELDS\s(.*)")
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")


def declared_names(comment: TextRow) -> list[str] | None:
    """Return the column names in a PLUMED comment such as `#! FIELDS time a b`, or else None."""
    match = _FIELDS.match(comment.text)
    return match[1].split() if match else None


def saved_warmup(comments: list[TextRow], names: list[str], rows: list[TextRow]) -> int:
    """Return how many rows at the start of a Stan output file are warm-up draws.

    The result is 0 unless the file has Stan's column `lp__` and its comments say that `save_warmup`
    was on.
    """
    above = (_SETTING.match(row.text) for row in comments if row.line < rows[0].line)
    settings = {match[1]: match[2].lower() for match in above if match}
    if "lp__" not in names or settings.get("save_warmup") not in ("1", "true"):
        return 0
    if settings.get("algorithm") == "fixed_param":  # This algorithm never has a warm-up.
        return 0
    # Stan writes this comment where the warm-up ends. It is more reliable than the settings, which
    # stay in the file even if someone has deleted the warm-up draws.
    for comment in comments:
        if comment.text.startswith("# Adaptation terminated"):
            return sum(row.line < comment.line for row in rows)
    try:
        draws = int(settings.get("num_warmup") or settings["warmup"])
        return -(-draws // int(settings.get("thin", "1")))
    except (KeyError, ValueError, ZeroDivisionError):
        return 0
