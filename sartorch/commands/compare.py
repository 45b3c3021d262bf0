"""``sartorch compare``: table finished runs. It has a module of its own, as it needs no torch."""

import logging

import sartorch
from sartorch.commands.console import print_table
from sartorch.comparison.tables import text_tables

log = logging.getLogger(__name__)


def compare(runs: list[str], output: str | None) -> bool:
    """Write the tables or print them, and log the notes on them."""
    comparison = sartorch.compare(runs, output=output)
    if output is None:
        for header, *rows in text_tables(comparison):
            print_table(header, rows)
            print(flush=True)
    for note in comparison.notes:
        log.info("%s", note)
    return True
