"""The time and memory of examples/broker.toml with a large simulation, and with ten times as much. Needs TAUPROBE_DATA.

The simulation is copies of Pantheon+ mocks 4 to 6, each under other names and at other dates, in one HEAD and one PHOT
file. The classifier is the alert cut, which needs no SuperNNova. `--repeats` is the number of copies in the smaller.
"""

import json
import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import fits
from astropy.table import Table, vstack

import tauprobe
from broker import CLASSIFIERS, FILE
from processes import measure
from verdicts import Verdicts, arguments

SURVEYS = {"DES": 10, "PS1": 15, "FOUND": 150}
NAMES_IN_COPY, DAYS_BETWEEN_COPIES = 10**6, 0.125


def mocks():
    """The fits, the HEAD table and the PHOT table of all three mocks."""
    folder = Path(os.environ["TAUPROBE_DATA"], "mocks/pantheon")
    table = tauprobe.read_table([folder / f"SIM_000{k}.FITRES.gz" for k in (4, 5, 6)])
    table = table.take(np.isin(table.numbers("IDSURVEY"), list(SURVEYS.values())))
    fitted = pd.DataFrame({name: table.numbers(name) for name in table.names if name != "FIELD"})
    heads, photometry = [], []
    for survey in SURVEYS:
        for k in 4, 5, 6:
            head, points = (
                Table.read(folder / f"{survey}_000{k}_{part}.FITS.gz") for part in ("HEAD", "PHOT")
            )
            head = head["SNID", "PTROBS_MIN", "PTROBS_MAX", "REDSHIFT_HELIO", "REDSHIFT_FINAL"]
            head["SNID"] = head["SNID"].astype(np.int64)
            for pointer in "PTROBS_MIN", "PTROBS_MAX":
                head[pointer] += sum(map(len, photometry))
            heads.append(head)
            photometry.append(points["MJD", "BAND", "PHOTFLAG", "FLUXCAL", "FLUXCALERR"])
    return fitted, vstack(heads, metadata_conflicts="silent"), vstack(photometry, metadata_conflicts="silent")


def write_copies(path, table, copies, change):
    """One FITS table of `copies` versions of `table`, of which only one is ever in memory."""
    unit = fits.BinTableHDU(table.as_array())
    rows = table.as_array().astype(unit.columns.dtype.newbyteorder(">"))
    unit.header["NAXIS2"] = copies * len(rows)
    with path.open("wb") as file:
        file.write(fits.PrimaryHDU().header.tostring().encode() + unit.header.tostring().encode())
        for copy in range(copies):
            changed = rows.copy()
            for name, step in change.items():
                changed[name] += copy * step
            file.write(changed.tobytes())
        file.write(bytes(-file.tell() % 2880))


def settings(folder, copies, fitted, head, points):
    pointers = dict.fromkeys(("PTROBS_MIN", "PTROBS_MAX"), len(points))
    write_copies(folder / "sim_HEAD.FITS", head, copies, {"SNID": NAMES_IN_COPY, **pointers})
    write_copies(folder / "sim_PHOT.FITS", points, copies, {"MJD": DAYS_BETWEEN_COPIES})
    table = pd.concat(
        fitted.assign(CID=fitted.CID + copy * NAMES_IN_COPY, PKMJD=fitted.PKMJD + copy * DAYS_BETWEEN_COPIES)
        for copy in range(copies)
    )
    # A run counts rows with the same fit once, so the copies' fits must differ a little.
    table[["mB", "x1", "c"]] += np.random.default_rng(0).normal(0, [0.01, 0.1, 0.005], (len(table), 3))
    table.to_parquet(folder / "sim.parquet", index=False)
    options = ", ".join(f"{key} = {value}" for key, value in CLASSIFIERS["harsh"][0]["options"].items())
    return (
        f"--set=simulations.file={folder / 'sim.parquet'}",
        f"--set=simulations.lightcurves={folder / 'sim_HEAD.FITS'}",
        f'--set=classifiers=[{{ plugin = "alert-cut", options = {{ {options} }} }}]',
    )


def main() -> None:
    fewest, parts, seconds = arguments(__doc__, []).repeats or 10, mocks(), []
    table = Verdicts("light curves", "points", "rows queried", "CPU seconds", "ratio", "peak memory, GB")
    for copies in fewest, 10 * fewest:
        with tempfile.TemporaryDirectory() as folder:
            changes = settings(Path(folder), copies, *parts)
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            run = measure(
                sys.executable, "-m", "tauprobe", "run", FILE, "--json", f"--cache={folder}/cache", *changes
            )
            seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2]))
        table.row(
            f"{copies * len(parts[1]):,}",
            f"{copies * (len(parts[2]) - len(parts[1])):,}",
            f"{json.loads(run.output)['integration']['simulations']['rows_queried']:,}",
            f"{seconds[-1]:.0f}",
            table.within("time", seconds[-1] / seconds[0], high=12, form=".1f"),
            table.within("memory", run.peak_bytes / 1e9, high=3),
        )
    table.exit()


if __name__ == "__main__":
    main()
