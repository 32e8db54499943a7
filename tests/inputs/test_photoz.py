"""Which rows are photometric, and where the law of their errors comes from."""

import numpy as np
import pytest

from support import photometric, surveys
from support.catalogues import catalogue, fits
from tauprobe import InputError
from tauprobe.config.loading import load
from tauprobe.inputs.photoz.completion import with_photoz
from tauprobe.inputs.systematics import read_systematics
from tauprobe.messages import Note, Reason

TABLE = fits()
FIRST = np.arange(60) < 20
SIMULATION = photometric.catalogue(6000, seed=1)


def either(first, rest):
    return np.where(FIRST, first, rest)


@pytest.mark.parametrize(
    ("columns", "joint"),
    [
        ({"OPT_PHOTOZ": either(1, 0), "zHDERR": np.full(60, 0.001)}, True),
        ({"OPT_PHOTOZ": np.ones(60), "zPRIORERR": either(0.04, 1e-4), "zHDERR": either(0.02, 1e-3)}, True),
        ({"zPHOT": either(TABLE["zHD"] + 1e-3, -9), "zPHOTERR": either(0.02, -9)}, True),
        ({"OPT_PHOTOZ": np.zeros(60), "zHDERR": either(0.04, 0.001)}, False),
        ({"redshift_err": either(0.04, 0)}, False),
    ],
)
def test_photometric_rows_are_recognised(columns, joint):
    objects = catalogue(TABLE | columns, {"photoz": {}}).catalogue.objects
    assert np.array_equal(objects["z_scatter"] > 0, FIRST)
    assert np.array_equal(objects["z_variance_in_errors"] > 0, FIRST & joint)
    (reason,) = catalogue(TABLE | columns).notes
    assert isinstance(reason, Reason)
    assert "[model.photoz]" in reason


def test_the_study_may_say_which_rows_are_photometric():
    table, keys = TABLE | {"kind": either("host", "line")}, {"photoz": {"where": {"kind": ["host"]}}}
    assert np.array_equal(catalogue(table, keys).catalogue.objects["z_scatter"] > 0, FIRST)


def test_a_hosts_photometric_redshift_beside_a_spectroscopic_one_is_ignored():
    table = TABLE | {
        "zphot": TABLE["zHD"] + 0.001,
        "zphoterr": np.full(60, 0.03),
        "zHDERR": np.full(60, 1e-3),
    }
    assert not catalogue(table).notes


def completed(table, simulation=None, **keys):
    loaded = with_photoz(load(photometric.study(table, simulation, **keys)))
    return loaded.study.model.photoz, loaded.notes


def assert_is_the_law(law):
    """Each tolerance is about three errors."""
    assert np.mean(law.scatter) == pytest.approx(photometric.SCATTER, rel=0.1)
    assert law.tail_fraction == pytest.approx(photometric.TAIL_FRACTION, abs=0.04)
    assert law.tail_width == pytest.approx(photometric.TAIL_WIDTH, rel=0.2)
    assert np.mean(law.dm_dz) == pytest.approx(0.5, abs=0.1)
    assert np.mean(law.dx1_dz) == pytest.approx(1.0, abs=0.7)
    assert np.mean(law.dc_dz) == pytest.approx(-0.9, abs=0.05)


def test_simulated_fits_turn_the_model_on_and_give_its_law():
    law, (note,) = completed(photometric.catalogue(), SIMULATION | {"zHDERR": SIMULATION["zHDERR"] / 2})
    assert_is_the_law(law)
    assert isinstance(note, Note)
    assert "simulated Ia" in note
    assert completed(surveys.catalogue(), SIMULATION) == (None, ())


@pytest.mark.parametrize("reverse", [False, True])
def test_objects_with_both_kinds_of_redshift_give_the_law(reverse):
    tables = SIMULATION, surveys.catalogue(6000, seed=1)
    table, other = tables[::-1] if reverse else tables
    law, (note,) = completed(table, photoz={"calibration": surveys.rows(other, slice(None, None, -1))})
    assert_is_the_law(law)
    assert "both kinds of redshift" in note


@pytest.mark.parametrize(
    ("stated", "factor", "used"),
    [(1, 1, "covariances"), (1, 0.3, "errors"), (0.6, 1, "nothing"), (1.6, 1, "nothing")],
)
def test_stated_errors_and_covariances_are_used_only_if_they_are_right(stated, factor, used):
    simulation = photometric.with_covariances(photometric.catalogue(4000, 1, stated=stated), factor)
    table = photometric.with_covariances(photometric.catalogue(200))
    law, _ = completed(table, simulation)
    assert law.stated == used
    objects = catalogue(table, {"photoz": law}).catalogue.objects
    own = objects["z_scatter"] > 0
    assert np.allclose(objects["z_scatter"][own], table["zHDERR"][own]) == (used != "nothing")
    assert np.allclose(objects["dc_dz"][own], -0.9, atol=1e-9) == (used == "covariances")


def test_the_studys_own_keys_take_precedence():
    law, (note,) = completed(
        photometric.catalogue(), SIMULATION, photoz={"z": [0.2, 0.6], "scatter": [0.03, 0.04]}
    )
    assert (law.scatter, law.stated) == ([0.03, 0.04], "nothing")
    assert law.dc_dz == pytest.approx([-0.9, -0.9], abs=0.12)
    assert "own scatter" in note


def test_an_assumed_law_draws_a_warning_and_a_given_one_does_not():
    law, (warning,) = completed(photometric.catalogue(), photoz={})
    assert law.scatter == pytest.approx(photometric.SCATTER, rel=0.1)
    assert type(warning) is str
    assert "Nothing calibrates" in warning
    given = {"scatter": 0.02, "dm_dz": 0.5, "dx1_dz": 1.0, "dc_dz": -0.9}
    assert completed(photometric.catalogue(), photoz=given)[1] == ()
    assert "has no effect" in completed(surveys.catalogue(), photoz={})[1][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"photoz": {"scatter": [0.01, 0.02]}}, "needs a list z of the same length"),
        ({"photoz": {"z": [0.5, 0.2]}}, "rising"),
        ({"photoz": {"calibration": surveys.catalogue(30)}}, "At least 50 are needed"),
        ({"priors": {"photoz_bias": {"mean": 0, "sd": 1}}}, r"has no \[model.photoz\]"),
        ({"samples": [{"spectroscopic": 0.5}]}, r"add a \[model.photoz\] table"),
    ],
)
def test_a_bad_study_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        _ = with_photoz(load(photometric.study(photometric.catalogue(200), **keys))).model


def test_covariances_that_are_asked_for_must_be_there():
    with pytest.raises(InputError, match="needs covariances with the redshift"):
        catalogue(photometric.catalogue(200), {"photoz": {"stated": "covariances"}})


def test_a_systematic_may_shift_the_redshifts():
    table, law = photometric.catalogue(200), {"dm_dz": 0.5, "dx1_dz": 1.0, "dc_dz": -0.9}
    systematics = [{"offset": {"z": 1e-3}}, {"offset": {"z": 1e-3}, "redshifts": "photometric"}]
    loaded = load(photometric.study(table, systematics=systematics, photoz=law))
    both, some = read_systematics(loaded)(catalogue(table, {"photoz": law})).systematics.shifts.transpose(
        2, 0, 1
    )
    z, own = table["zHD"], table["zHDERR"] > 1e-3
    farther = surveys.modulus(z + 5e-4) - surveys.modulus(z - 5e-4)
    assert both == pytest.approx(np.array([5e-4 * own - farther, 1e-3 * own, -9e-4 * own]), rel=1e-3)
    assert np.array_equal(some, both * own)


def test_a_table_of_refits_is_matched_although_its_redshifts_differ():
    table = photometric.catalogue(300)
    moved = 0.004 * (table["zHDERR"] > 1e-3)
    refits = surveys.rows(
        table | {"zHD": table["zHD"] + moved, "c": table["c"] - moved}, slice(None, None, -1)
    )
    loaded = load(photometric.study(table, systematics=[{"file": refits, "name": "host"}], photoz={}))
    m, _, c = read_systematics(loaded)(catalogue(table, {"photoz": {}})).systematics.shifts[..., 0]
    assert c == pytest.approx(-moved, abs=1e-9)
    assert m == pytest.approx(surveys.modulus(table["zHD"]) - surveys.modulus(table["zHD"] + moved), abs=2e-3)
