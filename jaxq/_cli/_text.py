"""The parts that every report shares."""

import textwrap
from typing import Any

from jaxq._cli._table import Skipped

_LINES_SHOWN = 5
_WIDTH = 88


def wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def name_lines(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:_LINES_SHOWN])) + ", ..." * (len(lines) > _LINES_SHOWN)
    return f"line{'s' * (len(lines) > 1)} {shown}"


def describe_skipped(skipped: Skipped) -> list[dict[str, Any]]:
    return [{"reason": why, "count": len(lines), "lines": lines} for why, lines in skipped.items()]


def render_reading(source: dict[str, Any]) -> list[str]:
    """The lines for a summary's `skipped`, from `describe_skipped`, and its `notes`."""
    skipped = [
        f"{group['count']:,} {group['reason']}: {name_lines(group['lines'])}" for group in source["skipped"]
    ]
    return [wrap(f"  {line}") for line in skipped + source["notes"]]
