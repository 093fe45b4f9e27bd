"""Option types, and the options that every command which reads a table shares."""

from collections.abc import Callable
from typing import Any

import click

from jaxq._cli import _units
from jaxq._cli._errors import InputError


class Quantity(click.ParamType):
    """A value read by one of the parsers in `_units`."""

    def __init__(self, name: str, parse: Callable[[str], float], *, positive: bool = False) -> None:
        self.name, self.parse, self.positive = name, parse, positive

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            number = self.parse(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        if self.positive and number == 0:
            self.fail(f"{value!r} must be more than 0", param, ctx)
        return number


AMOUNT = Quantity("amount", _units.parse_amount)
RATE = Quantity("rate", _units.parse_rate, positive=True)
SHARE = Quantity("share", _units.parse_share)
UNIT = Quantity("unit", _units.parse_unit)


def table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The options that settle what a file leaves ambiguous."""
    options = [
        click.option("--decimal", type=click.Choice(["point", "comma"]), help="The file's decimal mark."),
        click.option("--encoding", metavar="NAME", help="The file's encoding, like cp1250."),
        click.option("--sheet", metavar="NAME", help="The sheet to read from a workbook."),
    ]
    for option in reversed(options):
        command = option(command)
    return command
