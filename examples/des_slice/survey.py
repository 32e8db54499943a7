"""The public tables, with their supernovae moved to the redshift of the slice."""

import os
from pathlib import Path

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from numpy.typing import NDArray

from tauprobe import InputError
from tauprobe.tables import Table, read_table

Floats = NDArray[np.float64]

REDSHIFT = 0.61
COSMOLOGY = FlatLambdaCDM(H0=70, Om0=0.33)
MU = float(COSMOLOGY.distmod(REDSHIFT).value)


def labelled() -> tuple[dict[str, Floats], NDArray[np.bool_]]:
    """SuperNNova's simulated DES objects, and which of them are Ia."""
    table = _read("labelled/FITOPT000.FITRES")
    return _moved(table), table.numbers("SIM_TYPE_INDEX") == 1


def nearby() -> dict[str, Floats]:
    """The likely Ia that DES found where its magnitude limit matters little. None is in the slice."""
    table = _read("des/DES-Dovekie_Metadata.csv")
    table = table.take(table.numbers("IDSURVEY") == 10)
    z = table.numbers("zHD")
    return _moved(table.take((z >= 0.1) & (z < 0.4) & (table.numbers("PROB_SNNV19") > 0.9)))


def _read(name: str) -> Table:
    if not (folder := os.environ.get("TAUPROBE_DATA")):
        raise InputError("TAUPROBE_DATA is not set; docs/public-data.md says where the files are published")
    return read_table(Path(folder, name))


def _moved(table: Table) -> dict[str, Floats]:
    shift = MU - COSMOLOGY.distmod(table.numbers("zHD")).value
    columns = {"mB": table.numbers("mB", "magnitude") + shift, "zHD": np.full(len(table), REDSHIFT)}
    return {**columns, "c": table.numbers("c"), "x1": table.numbers("x1")}
