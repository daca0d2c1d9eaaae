"""An output that is a table."""

from contextlib import suppress
from typing import Any

from ..._base.errors import InputError
from .. import store
from ..formats import table as tables
from ..read.inputs import naming_input
from .output import Output


class TableOutput(Output):
    """A CSV file has no room for a provenance, so it never counts as finished."""

    format_of = staticmethod(tables.of_output)

    def provenance(self) -> dict[str, Any] | None:
        with suppress(InputError), naming_input("output", self.path):
            if store.exists(self.path) and (table := tables.read(self.path)) is not None:
                return tables.provenance_in(table)
        return None
