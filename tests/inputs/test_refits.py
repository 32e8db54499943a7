"""Tables of refits (SNANA's FITOPTs) that have failed fits or noise, are empty, or are given twice."""

import numpy as np
import pytest

import tauprobe
from support import surveys
from tauprobe.config.loading import load
from tauprobe.inputs.catalogue_file import CatalogueFile
from tauprobe.inputs.systematics import read_systematics

SIZE = 1000
TABLE = {**surveys.catalogue(SIZE), "CID": np.arange(SIZE)}
Z, FAR = TABLE["zHD"], TABLE["IDSURVEY"] == 2
DRIFT = 0.06 * Z
NOISE = np.random.default_rng(1).normal(size=(3, SIZE))


def refit(m=DRIFT, x1=0.0, c=0.0, **columns):
    return {**TABLE, "mB": TABLE["mB"] + m, "x1": TABLE["x1"] + x1, "c": TABLE["c"] + c, **columns}


def failing(*rows):
    return 0.4 * np.isin(np.arange(SIZE), rows)


def entries(*tables, **keys):
    return [{"name": f"f{k}", "file": table, **keys} for k, table in enumerate(tables)]


def read(systematics, table=TABLE):
    """The shifts, and the messages."""
    loaded = load(surveys.study(table, systematics))
    data = read_systematics(loaded)(CatalogueFile(loaded, loaded.model.required).selected(None))
    return data.systematics.shifts, " ".join(data.notes)


def added_error(table):
    return surveys.fitted(TABLE, entries(table)).systematics["budget"]["f0"]["alone"]["Om"]


@pytest.fixture(scope="module")
def clean_error():
    return added_error(refit())


@pytest.mark.parametrize(
    "table",
    [refit(DRIFT + failing(100, 700)), refit(DRIFT + 0.01 * NOISE[0], 0.03 * NOISE[1], 0.003 * NOISE[2])],
    ids=["two failed", "noise"],
)
def test_the_systematic_keeps_its_size(clean_error, table):
    assert added_error(table) == pytest.approx(clean_error, rel=0.08)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("rows", [(100, 700), tuple(range(5, SIZE, 12))], ids=["few", "many"])
def test_failed_refits_are_named_and_take_the_shift_of_the_others(rows, noise):
    shifts, notes = read(entries(refit(DRIFT + failing(*rows) + noise * NOISE[0])))
    assert f"shifts {len(rows)} of the objects very differently" in notes
    assert f"such as {rows[0]}, {rows[1]}" in notes
    assert ("scatter from object to object" in notes) == bool(noise)
    assert shifts[0, :, 0] == pytest.approx(DRIFT, abs=1e-9 + 0.3 * noise)


def test_a_failure_in_colour_alone_is_found():
    shifts, notes = read(entries(refit(c=0.002 + 0.2 * failing(40))))
    assert "such as 40." in notes
    assert shifts[2] == pytest.approx(0.002)


def test_identifiers_written_as_floats_are_matched():
    shifts, notes = read(entries(refit(CID=np.array([f"{k}.0" for k in range(SIZE)]))))
    assert (shifts[0, :, 0], notes) == (pytest.approx(DRIFT), "")


def test_a_placeholder_is_a_missing_refit():
    shifts, notes = read(entries({**refit(), "x1": np.where(np.arange(SIZE) == 3, -9, TABLE["x1"])}))
    assert not shifts[1].any()
    assert "1 from 'f0'" in notes


EXTINCTION = np.random.default_rng(2).exponential(0.03, SIZE)


@pytest.mark.parametrize(
    "change",
    [
        {"m": 0.03 * FAR + 0.02 * np.sin(8 * Z)},
        {"m": 0.002 / Z},
        {"m": 0.03 * (Z > 0.37), "c": 0.004 * FAR},
        {"m": 0.05 * TABLE["c"], "x1": 0.03 * TABLE["x1"], "c": 0.03 * TABLE["c"]},
        {"m": -0.4 * EXTINCTION, "c": -0.1 * EXTINCTION, "MWEBV": EXTINCTION},
        {"m": DRIFT + 1e-4 * NOISE[0]},
    ],
    ids=["calibration", "redshift", "step", "colour law", "extinction", "rounding"],
)
def test_real_changes_are_used_as_they_are_with_no_message(change):
    shifts, notes = read(entries(refit(**change)))
    assert notes == ""
    for found, name in zip(shifts[..., 0], ("m", "x1", "c"), strict=True):
        assert found == pytest.approx(change.get(name, 0.0), abs=1e-9)


def test_a_shift_of_some_objects_is_not_taken_for_failures_and_keeps_its_mean():
    shifts, notes = read(entries(refit(0.06 * (np.arange(SIZE) % 8 == 0))))
    assert "failed" not in notes
    assert shifts[0].mean() == pytest.approx(0.06 / 8, rel=1e-6)


@pytest.mark.parametrize(
    "second",
    [
        {"file": refit()},
        {"file": surveys.rows(refit(), np.arange(SIZE)[:50:-1]), "scale": 0.5},
        {"file": {name: values.round(3) if name == "mB" else values for name, values in refit().items()}},
        {"file": refit(), "sample": "far"},
    ],
    ids=["copy", "part, reordered and scaled", "fewer digits", "one sample"],
)
def test_a_table_given_twice_is_refused(second):
    with pytest.raises(tauprobe.StudyError, match=r"'f0' and 'again' shift .* by the same amounts"):
        read([*entries(refit()), {"name": "again", **second}])


def test_a_table_given_again_as_derivatives_is_refused(tmp_path):
    derivatives = np.zeros((SIZE, 3, 2))
    derivatives[:, 0] = np.column_stack([0.01 * FAR, DRIFT])
    np.savez(tmp_path / "d.npz", name=TABLE["CID"], systematic=["a", "b"], d_mBx1c=derivatives)
    with pytest.raises(tauprobe.StudyError, match="'f0' and 'b'"):
        read([*entries(refit()), {"derivatives": tmp_path / "d.npz"}])


def test_one_change_in_both_directions_is_warned_of():
    assert "the second is -1 times the first" in read(entries(refit(), refit(-DRIFT)))[1]


def test_distinct_systematics_draw_no_message():
    by_sample = [{"name": name, "file": refit(), "sample": name} for name in ("near", "far")]
    zero_points = [*entries(refit(0.01)), {"name": "far only", "file": refit(0.01), "sample": "far"}]
    for systematics in by_sample, zero_points, entries(refit(), refit(0.06 * Z**2)):
        assert read(systematics)[1] == ""


def test_a_table_with_no_rows_or_no_fits_names_the_cause(tmp_path):
    (path := tmp_path / "FITOPT001.FITRES").write_text("VARNAMES: CID IDSURVEY zHD mB x1 c\n")
    with pytest.raises(tauprobe.DataError, match=r"FITOPT001\.FITRES has a header but no rows"):
        read(entries(path))
    assert "FITOPT001.FITRES has no rows" in read(entries([refit(), path]))[1]
    with pytest.raises(tauprobe.DataError, match="every refit failed"):
        read(entries(refit(mB=np.full(SIZE, -9.0))))


def test_a_shift_of_one_small_field_is_not_taken_for_failures():
    field = np.where(np.arange(SIZE) % 40 == 39, "C3", "X1")
    shift = 0.05 * (field == "C3") * (TABLE["IDSURVEY"] == 2)
    shifts, notes = read(entries(refit(shift)), {**TABLE, "FIELD": field})
    assert "failed" not in notes
    assert shifts[0, :, 0] == pytest.approx(shift, abs=1e-9)
