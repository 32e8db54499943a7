"""The published files, against the counts that their descriptions give."""

import numpy as np
import pytest

from tauprobe.tables import read_table


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("des/DES-Dovekie_Metadata.csv", 1820),
        ("des/DES-Dovekie_HD.csv", 1820),
        ("des/DES_classification.csv", 17733),
        ("labelled/FITOPT000.FITRES", 1277),
        ("snana/lowz_all_generated.DUMP.gz", 35558),
        ("snana/des_selected_only.DUMP.gz", 2881),
        ("snana/DES-SN5YR_Foundation_HEAD.FITS.gz", 185),
        ("fink/broker_scores.csv", 8),
    ],
)
def test_row_counts(public_data, name, rows):
    table = read_table(public_data / name)
    assert (len(table), table.notes) == (rows, ())


def test_des(public_data):
    table = read_table(public_data / "des/DES-Dovekie_Metadata.csv")
    assert len(table.names) == 92
    assert (table.numbers("IDSURVEY") == 10).sum() == 1623
    assert (table.numbers("PROB_SNNV19") == -9).sum() == 197
    assert table.text("CID")[[0, -1]].tolist() == ["2004ef", "1264948"]


def test_labels(public_data):
    assert (read_table(public_data / "labelled/FITOPT000.FITRES").numbers("SIM_TYPE_INDEX") == 1).sum() == 200


def test_dumps(public_data):
    table = read_table(public_data / "snana/lowz_all_generated.DUMP.gz")
    assert (table.numbers("SIM_SEARCHEFF_MASK") == 3).sum() == 403
    assert np.isnan(table.numbers("S2mb", "magnitude", allow_missing=True)).sum() == 165
    selected = read_table(public_data / "snana/des_selected_only.DUMP.gz")
    assert "SELECTION: Pass Trigger + Cuts" in selected.comments


def test_foundation_photometry_is_as_long_as_its_pointers_say(public_data):
    head = read_table(public_data / "snana/DES-SN5YR_Foundation_HEAD.FITS.gz")
    photometry = read_table(public_data / "snana/DES-SN5YR_Foundation_PHOT.FITS.gz")
    # SNANA ends each light curve with a marker row.
    assert len(photometry) == head.numbers("PTROBS_MAX").max() + 1
    assert (photometry.numbers("MJD") == -777).sum() == 185


def test_fink_identifiers_keep_all_19_digits(public_data):
    scores = read_table(public_data / "fink/broker_scores.csv")
    path = public_data / "fink/alert_lightcurves.csv"
    light_curves = read_table(path)
    assert len(light_curves) == len(path.read_text().splitlines()) - 1
    assert scores.text("candid")[0] == "3229390645815015015"
    assert set(light_curves.text("SNID")) == set(scores.text("candid"))


@pytest.mark.parametrize(
    "pattern", ["bandpasses/*/*.dat", "models/sako/*18.SED", "models/vincenzi/*2007Y*.SED"]
)
def test_bandpasses_and_templates_agree_with_numpy(public_data, pattern):
    paths = sorted((public_data / "sncosmo").glob(pattern))
    assert paths
    for path in paths:
        table = read_table(path)
        values = np.column_stack([table.numbers(name) for name in table.names])
        np.testing.assert_array_equal(values, np.loadtxt(path), err_msg=str(path))
        assert table.notes == ()
