"""The table that `measure` gives: its columns, their units and its metadata, from the rows of all pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import ICRS, SkyCoord
from astropy.table import Table, vstack

from .._base.boxes import Box
from .._data.observation import Observation
from .._io.formats.table import RECORD, record_of
from .._io.metadata.upsampled import is_surface_brightness
from .._io.read.positions import Positions
from .._io.read.units import parsed
from .._io.source import Array, Index, placed_plane
from .._models.sources.completeness import Completeness
from .._models.sources.rows import ROW, SOURCE_FLAGS, Rows
from .._models.sources.seams import joined_at_seams

_DESCRIPTIONS = {
    "plane": "its number among the cube's, from 0",
    "y": "row, from 0 at the first pixel's centre",
    "x": "column, likewise",
    "size": "half-light radius without the PSF; 0 for a point",
    "chi2": "mean square of the residual over the noise, under the source",
    "flags": "sum of " + ", ".join(f"{bit} ({name})" for name, bit in SOURCE_FLAGS.items()),
    "ra": "ICRS",
    "dec": "ICRS",
}


@dataclass(frozen=True)
class SourceTable:
    observation: Observation
    region: Box  # on all the image's axes
    positions: Positions | None

    @property
    def labels(self) -> Table:
        """The columns that come from the user's own table."""
        return Table(dict(self.positions.labels) if self.positions else None)

    def table(self, by_plane: Mapping[Index, Sequence[Rows]], provenance: dict[str, Any]) -> Table:
        image = self.observation.image
        indices = {index: placed_plane(index, self.region) for index in by_plane}
        planes = {at: by_plane[index] for index, at in indices.items() if not image.is_opacity(at)}
        parts = [self._of_plane(index, pieces) for index, pieces in planes.items()]
        table = vstack(parts) if parts[1:] else parts[0]
        if self.positions is None:
            table["id"] = np.arange(1, len(table) + 1)
        self._describe(table)
        table.meta = _metadata(provenance, list(map(self._number, planes)))
        return table

    def _of_plane(self, index: Index, pieces: Sequence[Rows]) -> Table:
        rows = (
            joined_at_seams(pieces)
            if self.positions is None
            else self._at_positions(pieces, self.positions.places)
        )
        columns: dict[str, Any] = {"id": np.arange(1, len(rows) + 1), **self.labels.columns}
        if self._others and np.prod(self._others) > 1:
            columns["plane"] = np.full(len(rows), self._number(index))
        (y, x), (y_err, x_err) = rows["place"].T, rows["place_err"].T
        columns |= {
            "kind": np.where(rows["extended"], "extended", "point"),
            "y": y,
            "x": x,
            "flux": rows["flux"],
        }
        columns |= {"y_err": y_err, "x_err": x_err} | {
            name: rows[name] for name in ("flux_err", "size", "chi2")
        }
        columns |= {"flags": rows["flags"].astype(np.int16)} | self._directions(y, x)
        return Table(columns | {name: rows["flags"] & bit > 0 for name, bit in SOURCE_FLAGS.items()})

    def _at_positions(self, pieces: Sequence[Rows], places: Array) -> Rows:
        """In the order given. A place beyond the frame, or with no good pixel, has no flux."""
        rows, measured = np.zeros(len(places), ROW), np.concatenate(pieces)
        rows["flags"], rows["chi2"] = SOURCE_FLAGS["edge"], np.nan
        rows[measured["given"]] = measured
        is_unseen = np.isnan(rows["chi2"]) & (rows["flags"] & SOURCE_FLAGS["saturated"] == 0)
        rows["flux"][is_unseen] = rows["flux_err"][is_unseen] = np.nan
        rows["place"] = places
        return rows

    def _directions(self, y: Array, x: Array) -> dict[str, Array]:
        """None for a WCS that is not on the sky, such as the Sun's."""
        if not (wcs := self.observation.wcs):
            return {}
        directions = wcs.parsed.pixel_to_world(x, y)
        if not (isinstance(directions, SkyCoord) and directions.is_transformable_to(ICRS())):
            return {}
        return {"ra": directions.icrs.ra.deg, "dec": directions.icrs.dec.deg}

    def _describe(self, table: Table) -> None:
        """A flux is a sum over pixels, so that of a surface brightness has their area in its unit."""
        image = self.observation.image
        unit = parsed(text := image.attrs.get("units"))
        if unit is None and text:
            unit = units.UnrecognizedUnit(text)
        elif is_surface_brightness(image):
            unit *= units.pix
        found = dict.fromkeys(("y", "x", "y_err", "x_err", "size"), units.pix)
        found |= {"flux": unit, "flux_err": unit, "ra": units.deg, "dec": units.deg}
        for column in table.itercols():
            column.unit, column.description = found.get(column.name), _DESCRIPTIONS.get(column.name)

    @property
    def _others(self) -> list[int]:
        """The lengths of the axes that count planes."""
        return [n for axis, n in enumerate(self.observation.image.shape) if axis not in self.observation.axes]

    def _number(self, index: Index) -> int:
        return (
            int(np.ravel_multi_index([at for at in index if at is not None], self._others))
            if self._others
            else 0
        )


def _metadata(provenance: dict[str, Any], planes: list[int]) -> dict[str, Any]:
    """Only numbers, text and lists of them, under names that FITS does not change."""
    chosen = provenance["chosen"]
    meta = {"flag_names": list(SOURCE_FLAGS), "sky_noise": chosen["sigma"], "psf_doubt": chosen["psf_doubt"]}
    stored = (
        chosen["artificial"]
        if isinstance(chosen["artificial"], list)
        else [chosen["artificial"]] * len(planes)
    )
    curves = [Completeness.from_json(each) for each in stored]
    names = {
        "completeness": "found",
        "completeness_flux": "flux",
        "completeness_stars": "added",
        "flux_bias": "bias",
    }
    if any(curve.flux for curve in curves):
        meta |= {
            name: [value for curve in curves for value in getattr(curve, own)] for name, own in names.items()
        }
        if planes[1:]:
            meta["completeness_plane"] = [
                plane for plane, curve in zip(planes, curves, strict=True) for _ in curve.flux
            ]
        elif (limit := curves[0].limiting_flux) is not None:
            meta["limiting_flux"] = limit
    return meta | {RECORD: record_of(provenance)}
