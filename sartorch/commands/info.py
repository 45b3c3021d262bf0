"""``sartorch info``: describe a model, an image or a data folder."""

from pathlib import Path

from sartorch.commands.console import print_table
from sartorch.errors import InputError
from sartorch.io.data_files import inputs_under
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.outputs import require_own_places
from sartorch.report.sheet import require_sheet_name, write_sheet
from sartorch.survey.describe import describe


def run(
    path: str,
    band: int | str | None,
    scale: str,
    output: str | None,
    steps: OwnClasses = (),
    encoding: str | None = None,
) -> bool:
    """Print what ``path`` holds and, with ``output``, write a contact sheet of it."""
    if output is not None:
        require_sheet_name(Path(output))
        require_own_places([Path(output)], inputs_under([path]))
    description = describe(Path(path), band, scale, steps, encoding)
    if output is not None and description.data is not None:  # a table may list files outside its folder
        require_own_places([Path(output)], (each.file for each in description.data if each.file))
    for name, value in description.facts.items():
        if value is not None:
            print(f"{name + ':':<14}{value}")
    if description.header:
        print_table(description.header, description.rows)
    if description.structure:
        print(description.structure)
    if output is not None:
        if description.data is None:
            raise InputError(f"{path} is a model, which has nothing to draw. Give a data folder, or leave out -o.")
        write_sheet(Path(output), description.data)
    return True
