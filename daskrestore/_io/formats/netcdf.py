"""netCDF, through whichever of xarray's engines is installed."""

from typing import Any

from ..._base.errors import InputError
from .. import store
from ..image import Image
from ..metadata.labelled import from_data_array, variable

_UNWRITTEN = 9.969209968386869e36  # netCDF's own fill value, for a variable of floats that states none


def _open(path: str) -> Any:
    import xarray as xr

    try:
        return xr.open_dataset(store.open_file(path) if store.is_url(path) else path)
    except ValueError as error:
        if "backend" not in str(error):
            raise
        raise InputError("It is HDF5 or netCDF-4. Install h5netcdf or netCDF4 to read it.") from error


def read(path: str, part: str | None) -> Image:
    array = variable(_open(path), part)
    if array.encoding.get("dtype", array.dtype).kind == "f" and "_FillValue" not in array.encoding:
        array.attrs["_FillValue"] = _UNWRITTEN
    return from_data_array(array, path=path, format="netcdf", part=str(array.name))


def parts(path: str) -> list[dict[str, Any]]:
    with _open(path) as dataset:
        return [
            {"name": name, "shape": v.shape, "dtype": v.dtype.name} for name, v in dataset.data_vars.items()
        ]
