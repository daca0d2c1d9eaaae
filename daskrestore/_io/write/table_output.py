"""An output that is a table."""

from contextlib import suppress
from typing import Any

from ..._base.errors import InputError
from .. import store
from ..formats import table as tables
from ..read.inputs import naming_input
from .output import Output


class TableOutput(Output):
    format_of = staticmethod(tables.of_output)

    def _check_existing(self) -> None:
        if self.format == "csv" and self.resume and not self.overwrite and store.exists(self.path):
            raise InputError(
                f"The output {self.path} exists, and a CSV file has no record of its run, so resume cannot tell "
                "whether it is this one's. Write .ecsv or .fits, or pass --overwrite."
            )
        super()._check_existing()

    def provenance(self) -> dict[str, Any] | None:
        return None if (table := stored_table(self.path)) is None else tables.provenance_in(table)


def stored_table(path: str) -> Any:
    """The table at a path, if daskrestore wrote one there."""
    with suppress(InputError), naming_input("table", path):
        if store.exists(path) and (table := tables.read(path)) is not None and tables.RECORD in table.meta:
            return table
    return None
