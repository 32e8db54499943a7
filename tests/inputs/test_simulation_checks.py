"""Tables of simulated fits that would give a wrong number if they were taken as they stand."""

import re

import numpy as np
import pandas as pd
import pytest

import dusty_surveys
import tauprobe
from support.simulated import IMPURE, read, run, survey
from tauprobe.models.model import TRUE_TYPE

CATALOGUE, SIMULATION = survey(2, 1000), survey(1, 4000, Om=0.28)


def fainter(table, offset):
    return table.assign(mB=table["mB"] + offset)


def fitted(result):
    return result.integration["simulations"]["fitted"]


@pytest.fixture(scope="module")
def result():
    return run(CATALOGUE, SIMULATION)


def test_an_honest_pair_draws_no_message_though_its_identifiers_repeat(result):
    assert set(CATALOGUE["CID"]) < set(SIMULATION["CID"])
    assert read(CATALOGUE, SIMULATION)[1] == ""
    assert (fitted(result)["kept"], fitted(result)["magnitude_offset"]) == (4000, 0)


# Rows given twice


@pytest.mark.parametrize(
    "copy",
    [
        SIMULATION,
        SIMULATION.sample(500, random_state=0),
        SIMULATION.round({"zHD": 4, "mB": 3, "x1": 3, "c": 3}),
    ],
    ids=["whole", "part", "fewer digits"],
)
def test_simulated_rows_given_twice_are_counted_once(copy):
    table, notes = read(CATALOGUE, [SIMULATION, copy.assign(CID=copy["CID"] + 10**6)])
    assert table.objects["m"] == pytest.approx(SIMULATION["mB"].to_numpy())
    assert f"{len(copy):,} of {4000 + len(copy):,} simulated rows have the same fit" in notes


@pytest.mark.slow
def test_a_doubled_table_gives_the_same_errors(result):
    doubled = run(CATALOGUE, pd.concat([SIMULATION, SIMULATION.assign(CID=-1)]))
    assert doubled.parameters == result.parameters


def test_rows_that_tie_by_rounding_are_all_kept():
    errors = {"mBERR": 0.05, "x1ERR": 0.4, "cERR": 0.04, "cov_m_x1": 0.0, "cov_m_c": 0.0, "COV_x1_c": 0.0}
    coarse = [t.round({"zHD": 2, "mB": 1, "x1": 1, "c": 1}).assign(**errors) for t in (CATALOGUE, SIMULATION)]
    assert coarse[1].duplicated(["zHD", "mB", "x1", "c"]).sum() > 20
    assert len(read(*coarse)[0].source) == 4000


# A catalogue inside its simulation


@pytest.mark.parametrize(
    ("catalogue", "count"),
    [
        (SIMULATION, "4,000"),
        (fainter(SIMULATION[::8], 0.27).assign(CID=lambda t: "sn" + t["CID"].astype(str)).round(4), "500"),
        (pd.concat([CATALOGUE, SIMULATION[-50:]]), "50"),
        (SIMULATION[::8].assign(x1=lambda t: t["x1"] + 0.03, c=lambda t: t["c"] - 0.005), "500"),
    ],
    ids=["whole", "part, renamed and shifted", "a twentieth of the catalogue", "fitted again"],
)
def test_a_catalogue_in_its_own_simulation_is_refused(catalogue, count):
    with pytest.raises(
        tauprobe.DataError, match=f"^{count} of the catalogue's .* also rows of the simulation"
    ):
        read(catalogue, SIMULATION)


def test_one_table_may_be_divided_as_the_refusal_advises():
    table = SIMULATION.assign(CID=np.random.default_rng(0).permutation(4000))
    halves, notes = read(table, table, data={"keep": {"CID": {"stop": 1000}}}, keep={"CID": {"start": 1000}})
    assert (len(halves.source), notes) == (3000, "")


def test_a_simulation_may_take_the_catalogues_identifiers_and_redshifts():
    other = survey(3, 1000).sort_values("zHD")
    same = CATALOGUE.sort_values("zHD")[["CID", "zHD", "zHEL"]]
    assert (
        len(read(CATALOGUE, other.assign(**{name: same[name].to_numpy() for name in same}))[0].source) == 1000
    )


# simulations.truth


@pytest.mark.parametrize(
    ("truth", "warning"),
    [
        ({"Om": 0.3}, "gives Om = 0.3, w0 = -1, wa = 0, but SIM_DLMAG follows Om = 0.28, w0 = -1"),
        ({"w0": -0.9}, "w0 = -0.9, wa = 0, but SIM_DLMAG follows Om = 0.28, w0 = -1"),
        ({"alpha": 0.16}, "gives alpha = 0.16, but SIM_alpha gives 0.145"),
        ({"beta": 3.1}, "gives beta = 3.1, but SIM_beta gives 2.1"),
    ],
)
def test_a_stated_truth_that_the_columns_contradict_is_obeyed_with_both_values(truth, warning):
    table, notes = read(CATALOGUE, SIMULATION, truth=truth)
    assert warning in notes
    assert table.recorded.values.items() >= truth.items()


@pytest.mark.parametrize("absent", [[], ["SIM_ZCMB"], ["SIM_DLMAG"]])
def test_a_stated_truth_that_is_right_draws_no_message(absent):
    truth = {"Om": 0.28, "w0": -1, "alpha": dusty_surveys.ALPHA, "beta": 2.1}
    assert read(CATALOGUE, SIMULATION.drop(columns=absent), truth=truth)[1] == ""


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"Om": 30}, r"truth.Om = 30 is impossible: it must be within \[0.001, 1\]"),
        ({"sigma_int": -0.1}, "truth.sigma_int = -0.1 is impossible"),
        ({"M": 19.4}, "cannot be what was simulated: with M = 19.4"),
        ({"alpha": 14.5}, "cannot be what was simulated: with alpha = 14.5"),
    ],
)
def test_an_impossible_truth_is_refused(truth, message):
    with pytest.raises(tauprobe.StudyError, match=message):
        run(CATALOGUE, SIMULATION, truth=truth)


# A constant between the magnitudes


@pytest.mark.parametrize("offset", [0.05, pytest.param(0.27, marks=pytest.mark.slow), -1.0])
def test_a_constant_in_magnitude_is_stated_and_leaves_the_cosmology(result, offset):
    shifted, om = run(fainter(CATALOGUE, offset), SIMULATION), result.parameters["Om"]
    assert shifted.parameters["Om"].value == pytest.approx(om.value, abs=0.1 * om.sigma)
    assert shifted.parameters["M"].value == pytest.approx(result.parameters["M"].value + offset, abs=0.005)
    assert (found := fitted(shifted)["magnitude_offset"]) == pytest.approx(offset, abs=0.03)
    [note] = set(shifted.notes) - set(result.notes)
    assert f"{abs(found):.3f} ± " in note
    assert "another zero point or convention" in note


@pytest.mark.parametrize("factor", [0.5, 2])
def test_errors_that_fit_neither_cause_do_not_make_an_offset_real(factor):
    catalogue = fainter(CATALOGUE, 0.1).assign(mBERR=factor * CATALOGUE["mBERR"])
    assert read(catalogue, SIMULATION)[0].offset == pytest.approx(0.1, abs=0.03)


def test_an_offset_of_one_sample_is_named():
    nearby = CATALOGUE["IDSURVEY"] == dusty_surveys.NEARBY
    notes = read(fainter(CATALOGUE, 0.27 * nearby), SIMULATION)[1]
    assert re.search(r"the sample 'nearby' are 0\.2\d+ ± \S+ fainter than those of the other", notes)


def test_a_stated_offset_is_exact_and_moves_a_stated_M_and_a_cut_on_m():
    plain, _ = read(CATALOGUE, SIMULATION, data={"keep": {"mB": {"stop": 23.0}}}, truth={"M": -19.4})
    keys = {"data": {"keep": {"mB": {"stop": 23.27}}}, "truth": {"M": -19.4}}
    stated, notes = read(fainter(CATALOGUE, 0.27), SIMULATION, magnitude_offset=0.27, **keys)
    assert stated.objects["m"] == pytest.approx(plain.objects["m"] + 0.27)
    assert (stated.recorded.values["M"], notes) == (pytest.approx(-19.13), "")
    measured, _ = read(fainter(CATALOGUE, 0.27), SIMULATION, **keys)
    assert measured.offset == pytest.approx(0.27, abs=0.03)
    assert 23.26 < measured.objects["m"].max() < 23.27


def test_a_stated_offset_that_leaves_too_much_is_refused():
    with pytest.raises(tauprobe.DataError, match=r"still (0\.9|1\.0)\d+ ± .* fainter"):
        read(fainter(CATALOGUE, 1), SIMULATION, magnitude_offset=0)


@pytest.mark.parametrize(
    "truth", [{"Om": 0.4}, {"w0": -0.8}, {"reddening": (0.14, 0.16)}, {"shallower": 0.3}], ids=str
)
def test_other_differences_are_not_taken_for_an_offset(truth):
    table, notes = read(survey(4, 2000, **truth), SIMULATION)
    assert (table.offset, notes) == (None, "")


def test_supernovae_that_are_really_fainter_are_reweighted_to_or_else_warned_of():
    """A shallower survey whose magnitudes are then all raised has the simulation's depth, and fainter supernovae."""
    table, notes = read(fainter(survey(5, 3000, shallower=0.12), 0.12), SIMULATION)
    assert (table.offset, notes) == (None, "")
    assert "really differ in luminosity" in read(fainter(survey(4, 2000, shallower=0.3), 0.3), SIMULATION)[1]


# SIM_WGT_POP and SIM_MUSHIFT


def broadened(table):
    """With fewer of the objects that have little dust, and the weights that undo that."""
    chance = np.clip(0.1 + 5 * table["SIM_AV"] / table["SIM_RV"], 0, 1)
    return table.assign(SIM_WGT_POP=0.1 / chance)[np.random.default_rng(0).random(len(table)) < chance]


def test_population_weights_undo_a_broadened_population(result):
    table = broadened(survey(6, 12_000, Om=0.28))
    weighted, ignored = run(CATALOGUE, table), run(CATALOGUE, table.drop(columns="SIM_WGT_POP"))
    assert fitted(weighted)["truth"]["reddening"] == pytest.approx(0.1, rel=0.15)
    expected = result.parameters["reddening"]
    errors = [
        abs(one.value - expected.value) / np.hypot(one.mc_error, expected.mc_error)
        for one in (weighted.parameters["reddening"], ignored.parameters["reddening"])
    ]
    assert errors[0] < 3 < errors[1]


def test_a_weight_counts_as_that_many_rows_and_zero_as_none():
    weight = np.arange(4000) % 3
    table, _ = read(CATALOGUE, SIMULATION.assign(SIM_WGT_POP=weight / 7))
    assert table.weight == pytest.approx(weight[weight > 0] / weight[weight > 0].mean())
    with pytest.raises(tauprobe.DataError, match="SIM_WGT_POP is negative"):
        read(CATALOGUE, SIMULATION.assign(SIM_WGT_POP=weight - 1))


@pytest.mark.parametrize("shift", [0.02, 0.1 * SIMULATION["zHD"]], ids=["constant", "by row"])
def test_a_shift_of_the_simulated_distances_is_taken_out(shift):
    table, notes = read(CATALOGUE, fainter(SIMULATION, shift).assign(SIM_MUSHIFT=shift))
    assert (table.objects["m"], notes) == (pytest.approx(SIMULATION["mB"].to_numpy()), "")


def test_a_file_without_the_two_columns_has_weight_one_and_no_shift():
    first = fainter(SIMULATION[:2000], 0.1).assign(SIM_MUSHIFT=0.1, SIM_WGT_POP=1.0)
    table, _ = read(CATALOGUE, [first, SIMULATION[2000:]])
    assert table.objects["m"] == pytest.approx(SIMULATION["mB"].to_numpy())
    assert table.weight == pytest.approx(1)


def test_a_bundle_with_weights_and_an_offset_replays_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("tauprobe.results.files.output.write_report", lambda *_: None)
    result = run(fainter(CATALOGUE, 0.27), broadened(SIMULATION))
    result.write(tmp_path)
    again = tauprobe.replay(tmp_path)
    assert (again.parameters, again.warnings) == (result.parameters, result.warnings)
    assert fitted(again)["magnitude_offset"] == fitted(result)["magnitude_offset"] > 0.2


# Types

MIXED = survey(7, 1500, contaminants=0.3)
IA = (MIXED["SIM_GENTYPE"] == 1).to_numpy()
ODD = np.arange(len(MIXED)) % 2 == 1


@pytest.mark.parametrize(
    "columns",
    [
        {"SIM_GENTYPE": np.where(IA, 1 + 9 * ODD, 20), "SIM_TEMPLATE_INDEX": np.where(IA, 0, 3)},
        {"SIM_GENTYPE": np.where(IA, 10 + ODD, 1), "SIM_TEMPLATE_INDEX": np.where(IA, 0, -9)},
        {
            "SIM_GENTYPE": np.where(IA, 1 + 9 * ODD, 20),
            "SIM_NONIA_INDEX": np.where(IA, 0, 3),
            "SIM_alpha": -9,
        },
        {"SIM_TEMPLATE_INDEX": np.where(IA, 0, np.arange(len(MIXED)) % 5)},
        {"SIM_GENTYPE": np.where(IA, 10 + ODD, 20)},
    ],
    ids=["two types of Ia", "type 1 is not Ia", "not SALT", "templates from 0", "no index"],
)
def test_rows_are_typed_by_their_template_index(columns):
    table, notes = read(CATALOGUE, MIXED.assign(**columns), IMPURE)
    assert (table.objects[TRUE_TYPE].tolist(), notes) == ((~IA).tolist(), "")


@pytest.mark.parametrize("columns", [{"SIM_TEMPLATE_INDEX": 3}, {"SIM_TEMPLATE_INDEX": -9}, {}], ids=str)
def test_a_table_of_one_type_that_is_not_ia_is_refused(columns):
    table = SIMULATION.assign(SIM_GENTYPE=20, SIM_alpha=-9, **columns)
    with pytest.raises(tauprobe.DataError, match=r"is an Ia.*types = \{ Ia = \{ SIM_GENTYPE = 20 \} \}"):
        read(CATALOGUE, table)
    assert read(CATALOGUE, table, types={"Ia": {"SIM_GENTYPE": 20}})[1] == ""


def test_types_that_only_a_guess_can_settle_are_warned_of():
    bare = SIMULATION.drop(columns="SIM_alpha")
    assert "all are taken for Ia" in read(CATALOGUE, bare.assign(SIM_GENTYPE=20))[1]
    assert read(CATALOGUE, bare)[1] == ""
    two = MIXED.assign(SIM_GENTYPE=np.where(IA, 1 + 9 * ODD, 20))
    assert "of type [10], have a SIM_alpha" in read(CATALOGUE, two, IMPURE)[1]
