"""Nested Parquet files, and the alerts of Rubin, ELAsTiCC and ZTF."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.photometry import NANOJANSKY, points_of, read, rubin_alerts, table_of
from tauprobe import InputError
from tauprobe.lightcurves.dataset_reader import PEAK, Request
from tauprobe.lightcurves.formats import pieces

LONG_ID = 169813006680588319
LISTS = {"mjd": [2.0, 1.0], "band": ["r", "g"], "fluxcal": [20.0, 10.0], "fluxcalerr": [1.0, 1.0]}
STRUCTS = [dict(zip(LISTS, values, strict=True)) for values in zip(*LISTS.values(), strict=True)]
EXPECTED = [(1, "g", 10), (2, "r", 20)]


@pytest.fixture
def parquet(tmp_path):
    def parquet(*rows, name="curves.parquet"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.Table.from_pylist(list(rows)), path)
        return path

    return parquet


def rubin(mjd, flux, band="g", name=LONG_ID):
    fluxes = {"psfFlux": flux * NANOJANSKY, "psfFluxErr": NANOJANSKY}
    return {"diaObjectId": name, "midpointMjdTai": mjd, "band": band, **fluxes}


def ztf(day, fid, magnitude, sign):
    point = {"jd": 2_460_000.5 + day, "fid": fid, "magpsf": magnitude, "isdiffpos": sign, "diffmaglim": 20.5}
    return point | {"sigmapsf": magnitude and 0.1}


@pytest.mark.parametrize(
    ("row", "keys"),
    [
        ({"id": "a", **LISTS}, {}),
        ({"id": "a", "lightcurve": LISTS}, {}),
        ({"id": "a", "lightcurve": STRUCTS}, {}),
        ({"object": {"id": "a"}, "data": {"points": STRUCTS}}, {}),
        ({"points": [point | {"id": "a"} for point in STRUCTS]}, {}),
        ({"id": "a", "MJD": 99.0, "mag": 18.0, "notes": ["x"], "lightcurve": LISTS}, {}),
        ({"id": "a", "bands": [{k: v if k == "band" else [v] for k, v in p.items()} for p in STRUCTS]}, {}),
        ({"id": "a", "lc": LISTS | {"band": ["i", "i"], "f": ["r", "g"]}}, {"columns": {"band": "lc.f"}}),
        ({"id": "a", "lc": LISTS | {"t": [2.0, 1.0], "mjd": [0.0, 0.0]}}, {"columns": {"mjd": "t"}}),
        ({"id": "a", "one": LISTS | {"fluxcal": [0, 0]}, "two": LISTS}, {"columns": {"mjd": "two.mjd"}}),
    ],
)
def test_every_nesting_gives_the_same_light_curve(parquet, row, keys):
    assert points_of(read(parquet(row), **keys)) == {"a": EXPECTED}


def test_lists_of_categories_are_read_across_row_groups(tmp_path):
    band = pa.array([LISTS["band"]] * 2, pa.list_(pa.dictionary(pa.int32(), pa.string())))
    table = pa.table({"id": ["a", "b"], **{name: [LISTS[name]] * 2 for name in LISTS}, "band": band})
    pq.write_table(table, file := tmp_path / "curves.parquet", row_group_size=1)
    assert points_of(read(file)) == {"a": EXPECTED, "b": EXPECTED}


def test_points_at_the_top_level_come_first_and_nested_ones_are_reported(parquet):
    observed = read(file := parquet({"id": "a", **STRUCTS[1], "lc": STRUCTS}), bands=["g"], zero_point=27.5)
    assert (points_of(observed), "and not from lc" in observed.notes[0]) == ({"a": EXPECTED[:1]}, True)
    chosen = read(file, columns={"mjd": "lc.mjd"}, zero_point=27.5)
    assert (points_of(chosen), chosen.notes) == ({"a": EXPECTED}, ())


def test_an_object_may_have_no_points_and_columns_of_its_own(parquet, monkeypatch):
    monkeypatch.setattr(pieces, "_PARQUET_ROWS", 2)
    file = parquet(
        *(
            {"id": name, "z": 0.1, "t0": 5.0 + k, "host": {"mass": 9.0 + k}, "points": points}
            for k, (name, points) in enumerate({"a": None, "b": STRUCTS, "c": [], "d": STRUCTS[:1]}.items())
        )
    )
    observed = read(file, Request(columns=("host.mass", "mass")))
    assert points_of(observed) == {"a": [], "b": EXPECTED, "c": [], "d": EXPECTED[1:]}
    assert observed.columns["host.mass"].tolist() == observed.columns["mass"].tolist() == [9, 10, 11, 12]
    assert (observed.columns[PEAK].tolist(), observed.identities.redshifts[0, 2]) == ([5, 6, 7, 8], 0.1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [{"id": "a", **LISTS}, {"id": "b", **LISTS, "band": ["g"]}],
            "row 2: band has 1 values but mjd has 2",
        ),
        ([{"id": "a", **LISTS}, {"id": "b", **LISTS, "mjd": [1.0, None]}], "row 2: column 'mjd' is masked"),
        ([{"id": "a", "one": LISTS, "two": STRUCTS}], 'each of one, two.*mjd = "one.mjd"'),
        ([{"id": "a", "lc": {"mjd": [1.0], "colour": ["g"]}}], "no column for band beside lc.mjd.*lc.colour"),
        ([{"id": "a", "lc": {"day": [1.0]}}], "no column for mjd.*nested columns are lc.day"),
        ([{"name": "a", "lc": LISTS}], "no column for id.*'name'"),
    ],
)
def test_nested_files_that_could_be_misread_are_refused(parquet, rows, message):
    with pytest.raises(InputError, match=message):
        read(parquet(*rows))


def test_rubins_alerts_give_each_exposure_once_with_no_keys(parquet):
    first, second = rubin(60_001.0, 10), rubin(60_002.0, 20, "r")
    forced = [rubin(60_000.0, -1), rubin(60_001.000001, 9), rubin(60_001.0005, 11)]
    rounded = {"diaObject": {"diaObjectId": float(LONG_ID)}, "mpc_orbits": {"id": 7}}
    observed = read(
        parquet(
            {"diaSource": second, "prvDiaSources": [first], "prvDiaForcedSources": forced, **rounded},
            {"diaSource": first, "prvDiaSources": None, "prvDiaForcedSources": forced[:1], **rounded},
            {"diaSource": rubin(60_001.0, 99, name=0)},
            {"diaSource": rubin(60_001.0, 99, name=None)},
        )
    )
    expected = [(60_000, "g", -1), (60_001, "g", 10), (60_001.0005, "g", 11), (60_002, "r", 20)]
    assert points_of(observed) == {str(LONG_ID): expected}
    assert sorted(note[:8] for note in observed.notes) == ["2 points", "3 points"]
    assert "2 points" in next(note for note in observed.notes if "no diaObject" in note)


def test_a_stated_zero_point_that_contradicts_rubins_draws_a_warning(parquet):
    file = parquet({"diaSource": rubin(6e4, 10)})
    assert read(file, bands=["g"], zero_point=31.4).notes == ()
    assert "psfFlux is in nJy" in read(file, bands=["g"], zero_point=27.5).notes[0]
    assert points_of(read(file, Request(simulated=True), zero_point=27.5)) == {str(LONG_ID): [(6e4, "g", 10)]}


def test_elasticcs_alerts_are_read_under_their_older_names(parquet):
    names = ["diaObjectId", "midPointTai", "filterName", "psFlux", "psFluxErr"]
    new, old = (dict(zip(names, p.values(), strict=True)) for p in (rubin(2.0, 20, "Y"), rubin(1.0, 10)))
    file = parquet({"alertId": 1, "diaSource": new, "prvDiaSources": [old], "prvDiaForcedSources": [old]})
    assert points_of(read(file, bands=["lsstg", "lssty"])) == {str(LONG_ID): [(1, "g", 10), (2, "y", 20)]}


def test_ztfs_alerts_keep_their_signs_and_lose_their_upper_limits(parquet):
    early = {"objectId": "ZTF1", "candid": 1, "candidate": ztf(1, 1, 20.0, "f")}
    history = [ztf(0, 2, None, None), ztf(1, 1, 20.0004, "f")]
    late = {"objectId": "ZTF1", "candid": 2, "candidate": ztf(2, 2, 17.5, "t"), "prv_candidates": history}
    observed = read(file := parquet(late, early))
    assert points_of(observed) == {"ZTF1": [(60_001, "g", -1000), (60_002, "r", 10_000)]}
    assert any("1 points" in note and "upper limits" in note for note in observed.notes)
    assert not any("not from" in note or "lack a flux" in note for note in observed.notes)
    assert read(file, columns={"id": "candid"}).curves.count.tolist() == [1, 2]
    with_forced = parquet(late | {"fp_hists": [{"jd": 2_460_000.5, "fid": 1, "forcediffimflux": 3.0}]})
    assert "read from candidate, prv_candidates, and not from fp_hists" in read(with_forced).notes[0]


def test_an_alert_whose_own_detection_is_at_the_top_level_keeps_its_history(parquet):
    file = parquet({"objectId": "ZTF1", **ztf(2, 2, 17.5, "t"), "prv_candidates": [ztf(1, 1, 20.0, "t")]})
    assert points_of(read(file)) == {"ZTF1": [(60_001, "g", 1000), (60_002, "r", 10_000)]}


def test_an_objects_alerts_may_lie_in_several_files_of_a_folder(tmp_path, parquet):
    (nested := tmp_path / "year=2026").mkdir()
    rubin_alerts(table_of(*((7, 6e4 + day, "g", 10.0 + day, 1.0) for day in range(6))), nested, files=3)
    parquet({"id": "other"}, name="_temporary/part.parquet")
    empty = pq.read_table(nested / "night0.parquet").slice(0, 0)
    pq.write_table(empty, nested / "empty.parquet")
    assert points_of(read(tmp_path)) == {"7": [(6e4 + day, "g", 10 + day) for day in range(6)]}
    with pytest.raises(InputError, match="has no rows"):
        read(nested / "empty.parquet")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "objects", "points"),
    [
        ("alerts.parquet", 51, 66),
        ("test_elasticc_earlysnia.parquet", 158, 3143),
        ("rubin_sample_data_10_0.parquet", 22, 62),
    ],
)
def test_finks_real_alerts_are_read_whole(public_data, file, objects, points):
    expected = set()
    for alert in pq.read_table(path := public_data / "fink" / file).to_pylist():
        for p in [alert["candidate"], *(alert["prv_candidates"] or [])] if "candidate" in alert else []:
            if p["magpsf"] is not None:
                flux = {"t": 1, "f": -1}[p["isdiffpos"]] * 10 ** (0.4 * (27.5 - p["magpsf"]))
                expected.add((alert["objectId"], p["jd"] - 2_400_000.5, " gri"[p["fid"]], round(flux, 3)))
        history = [p for key in ("prvDiaSources", "prvDiaForcedSources") for p in alert.get(key) or []]
        for p in [alert["diaSource"], *history] if "diaSource" in alert else []:
            names = (
                ["midPointTai", "filterName", "psFlux"]
                if "psFlux" in p
                else ["midpointMjdTai", "band", "psfFlux"]
            )
            mjd, band, flux = (p[name] for name in names)
            if p["diaObjectId"]:
                expected.add((str(p["diaObjectId"]), mjd, band, round(flux / NANOJANSKY, 3)))
    found = points_of(read(path, Request(every_band=True)))
    assert sorted((name, *point) for name in found for point in found[name]) == sorted(expected)
    assert (len(found), len(expected)) == (objects, points)
