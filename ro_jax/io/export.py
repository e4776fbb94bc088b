"""Labelled results as files for other programs."""

import tempfile
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from .._archive import write_atomically
from ..results.labelled import INSTALL_EXTRA, HasLabels, Variable
from ..results.run import versions

if TYPE_CHECKING:
    import xarray

_STARTS_OF_FORMULAS = "=", "+", "-", "@", "\t", "\r"


def export(result: HasLabels, path: str) -> None:
    """As CSV if the name ends in .csv, and otherwise as netCDF. Neither has complex numbers, so those are split."""
    table = result._labelled()
    variables = {
        name + suffix: Variable(dims, part(values))
        for name, (dims, values) in table.variables.items()
        for suffix, part in ([("_real", np.real), ("_imag", np.imag)] if np.iscomplexobj(values) else [("", np.array)])
    }
    data = table._replace(
        variables=variables, attributes={"ro_jax": versions()["ro_jax"]} | table.attributes
    ).to_xarray()
    write = _as_csv if Path(path).suffix.lower() == ".csv" else _as_netcdf
    write_atomically(path, lambda file: write(data, file))


def _as_netcdf(data: "xarray.Dataset", file: IO[bytes]) -> None:
    # Older versions of xarray cannot write every data set to an open file.
    with tempfile.TemporaryDirectory() as folder:
        try:
            data.to_netcdf(path := Path(folder, "data.nc"), engine="h5netcdf")
        except ImportError as error:
            raise ImportError(f"netCDF needs h5netcdf and h5py. {INSTALL_EXTRA}") from error
        file.write(path.read_bytes())


def _as_csv(data: "xarray.Dataset", file: IO[bytes]) -> None:
    """A row for each entry of the first variable. One with further dimensions, such as ρ, is left out."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_STARTS_OF_FORMULAS) else cell

    dims = next(iter(data.values())).dims
    data = data.drop_dims(set(data.dims) - set(dims))
    frame = data.to_dataframe(dims).reset_index() if dims else data.expand_dims("row").to_dataframe()
    texts = frame.select_dtypes(exclude=["number", "bool"])
    frame[texts.columns] = texts.map(as_text)
    # Excel reads UTF-8 only after its mark.
    frame.to_csv(file, index=False, encoding="utf-8-sig")
