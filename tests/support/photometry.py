"""Writes one table of points in each of the forms in which surveys and brokers store light curves.

The table is a DataFrame with the columns SNID, MJD, BAND, FLUXCAL and FLUXCALERR, at zero point 27.5. Each writer
takes it and an existing folder, and returns what a study gives as `lightcurves.file`.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from tauprobe.lightcurves.reading import read_lightcurves
from tauprobe.lightcurves.section import LightcurvesSection

NANOJANSKY = 10 ** (0.4 * (31.4 - 27.5))
"""The flux in nJy of a FLUXCAL of 1."""


def table_of(*rows):
    return pd.DataFrame(rows, columns=["SNID", "MJD", "BAND", "FLUXCAL", "FLUXCALERR"])


def read(path, request=None, **keys):
    return read_lightcurves(path, LightcurvesSection(**keys), request)


def points_of(observed):
    """Each object's points as (MJD, band, flux), with the flux rounded to 0.001."""
    curves = observed.curves
    found = {name: [] for name in observed.ids.tolist()}
    for owner, mjd, band, flux in zip(curves.owner, curves.mjd, curves.band, curves.flux, strict=True):
        found[observed.ids[owner]].append((float(mjd), chr(band), round(float(flux), 3)))
    return found


def long_table(points, folder):
    points.to_csv(path := folder / "points.csv", index=False)
    return path


def head_and_phot(points, folder, version="survey"):
    rows, head, separator = [], [], {"MJD": -777.0, "BAND": "-", "FLUXCAL": 0.0, "FLUXCALERR": 0.0}
    for name, own in points.groupby("SNID", sort=False):
        head.append({"SNID": str(name), "PTROBS_MIN": len(rows) + 1, "PTROBS_MAX": len(rows) + len(own)})
        rows += own.drop(columns="SNID").to_dict("records")
        rows.append(dict.fromkeys(rows[-1], 0) | separator)
    Table(rows).write(folder / f"{version}_PHOT.FITS", format="fits")
    Table(head).write(path := folder / f"{version}_HEAD.FITS", format="fits")
    return path


def snana_text(points, folder, header=""):
    for name, own in points.groupby("SNID"):
        own = own.drop(columns="SNID")
        rows = "".join(f"OBS: {' '.join(map(str, row))}\n" for row in own.itertuples(index=False))
        text = (
            f"SURVEY: TOY\nSNID: {name}\n{header}\nNOBS: {len(own)}\nVARLIST: {' '.join(own)}\n{rows}END:\n"
        )
        (folder / f"toy_{name}.dat").write_text(text)
    return folder / "*.dat"


def rubin_alerts(points, folder, files=2):
    """An alert for each object's points above 3σ and for its last, with all the earlier points as its history.

    The earlier detections are repeated as forced sources, whose flux differs a little. The alerts are dealt into
    several files in a random order.
    """
    alerts = []
    for name, own in points.sort_values("MJD").groupby("SNID"):
        detections, forced = [], []
        for number, (mjd, band, flux, error) in enumerate(
            own.drop(columns="SNID").itertuples(index=False), 1
        ):
            source = {"diaObjectId": name, "midpointMjdTai": mjd, "band": band}
            source |= {"psfFlux": flux * NANOJANSKY, "psfFluxErr": error * NANOJANSKY}
            if flux > 3 * error or number == len(own):
                alerts.append(
                    {"diaSource": source, "prvDiaSources": detections, "prvDiaForcedSources": forced}
                )
                detections, source = [*detections, source], source | {"psfFlux": 0.9 * source["psfFlux"]}
            forced = [*forced, source]
    order = np.random.default_rng(0).permutation(len(alerts))
    for number, part in enumerate(np.array_split(order, min(files, len(alerts)))):
        pq.write_table(pa.Table.from_pylist([alerts[k] for k in part]), folder / f"night{number}.parquet")
    return folder / "night*.parquet"


def lists_of_structs(points, folder):
    rows = [
        {"SNID": name, "points": own.drop(columns="SNID").to_dict("records")}
        for name, own in points.groupby("SNID")
    ]
    pq.write_table(pa.Table.from_pylist(rows), path := folder / "structs.parquet")
    return path


def columns_of_lists(points, folder):
    points.groupby("SNID").agg(list).reset_index().to_parquet(path := folder / "lists.parquet")
    return path


WRITERS = (long_table, head_and_phot, snana_text, rubin_alerts, lists_of_structs, columns_of_lists)
