import copy
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.toys import model_table
from tauprobe import StudyError, run
from tauprobe.config.loading import load, parse_settings

STUDY = {
    "model": model_table(2, features=True),
    "classifiers": [{"plugin": "random-efficiency"}],
    "data": {"typical": 100},
    "integration": {"queries": 1000},
}
TEXT = '[model]\nkind = "candles"\n[[model.populations]]\nname = "Ié"\nM = 0.0\nsigma = 0.1\n[data]\ntypical = 10\n'


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sed=1", "unknown key 'sed'; did you mean 'seed'?"),
        ("model.mlim=1", "unknown key 'model.mlim'; did you mean 'm_lim'?"),
        ("model.populations.1.Sigma=1", "did you mean 'sigma'?"),
        ("model.populations[0].features.c.std=1", "did you mean 'sd'?"),
        ("classifiers.0.treshold=0.1", "did you mean 'threshold'?"),
        ("integration.target.mu.eror=1", "did you mean 'error'?"),
        ("integration.method=sobel", "'plain', 'sobol', 'adaptive' or 'auto'; found 'sobel'"),
        ("integration.queries=1.5", "integration.queries: input should be a valid integer"),
        ("model.mu=nan", "model.mu: input should be a finite number"),
        ("model.populations.0.M=", "'model.populations.0.M' is missing"),
        ("data.typical=", "exactly one of file, simulate and typical; found none"),
        ("model.populations.2.M=1", "model.populations is a list of 2"),
        ("model.mu.x=1", "model.mu is a value, not a table"),
        (
            "integration.querys=",
            "cannot remove integration.querys: unknown key 'querys'; did you mean 'queries'?",
        ),
        ("seed", "--set takes dotted.key=value"),
    ],
)
def test_a_mistake_is_named(setting, message):
    with pytest.raises(StudyError, match=re.escape(message)):
        load(STUDY, overrides=parse_settings([setting]))


def test_settings_replace_their_alternatives_and_leave_the_callers_dict_alone():
    before = copy.deepcopy(STUDY)
    settings = ["integration.target.mu=1e-3", "data.file=my sample.csv", "integration.max_queries=1e6"]
    study = load(STUDY, seed=7, overrides=parse_settings(settings)).study
    assert (study.integration.queries, study.integration.target["mu"].error) == (None, 1e-3)
    assert (study.data.typical, study.data.file) == (None, "my sample.csv")
    assert (study.seed, study.integration.max_queries) == (7, 10**6)
    assert before == STUDY


SURVEY = {
    "model": {
        "kind": "survey",
        "x1": {"sd": {"low": 0.7, "high": 1.0}},
        "dust": {"R_V": {"low": 2.4, "high": 1.9}, "reddening": {"value": 0.1, "shifts": {"near": 0.0}}},
        "samples": [{"name": "near"}, {"name": "far", "detection": {"limit": 23.0, "width": 0.3}}],
        "priors": {
            name: {"mean": 1.0, "sd": 1.0}
            for name in ("beta", "R_V_low", "near_reddening_shift", "x1_sd_low", "far_width")
        },
    },
    "data": {"simulate": 100},
}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.dust=", "names R_V_low, near_reddening_shift, but the study has no [model.dust]."),
        ("model.dust.R_V=2.0", "names R_V_low, but R_V is given no low and high."),
        ("model.dust.reddening.shifts=", "but reddening has no shift for a sample 'near'."),
        ("model.samples.1.detection=", "names far_width, but the detection of 'far' has no limit."),
    ],
)
def test_priors_on_a_part_that_was_removed_are_named_with_the_settings_that_remove_them(setting, message):
    with pytest.raises(StudyError, match=re.escape(message)) as refusal:
        _ = load(SURVEY, overrides=parse_settings([setting])).model
    advised = re.findall(r"--set (\S+)", str(refusal.value))
    assert "beta" in load(SURVEY, overrides=parse_settings([setting, *advised])).model.names


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (
            'model.fixed=["cc_fraction"]',
            "model.fixed names cc_fraction, but the study has no [[model.contaminants]]",
        ),
        (
            "integration.target.mu_1=0.01",
            'not a fitted parameter; the study does not have cosmology = "bins"',
        ),
        ('model.free=["R_V_lwo"]', "did you mean 'R_V_low'?"),
    ],
)
def test_an_absent_parameter_is_told_from_a_mistyped_one(setting, message):
    with pytest.raises(StudyError, match=re.escape(message)):
        run(SURVEY, None, overrides=parse_settings([setting]))


def test_removing_a_key_of_an_absent_table_does_not_add_the_table():
    study = {"model": {"kind": "survey"}, "data": {"simulate": 100}}
    assert load(study, overrides={"model.dust.R_V": None}).study == load(study).study


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows(tmp_path, encoding):
    (path := tmp_path / "study.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load(path).model.populations == ("Ié",)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ('file = "C:\\Users\\sn.csv"', "forward slashes"),
        ("file = “a.csv”", "straight quotes"),
        ("seed = 1,5", "decimal point"),
    ],
)
def test_bad_toml_shows_the_line_and_the_cure(tmp_path, line, hint):
    (path := tmp_path / "study.toml").write_text(f"{TEXT}{line}\n", encoding="utf-8")
    with pytest.raises(StudyError, match=f"line 9.*{hint}"):
        load(path)


def test_paths_are_relative_to_the_file_and_expand_variables(tmp_path, monkeypatch):
    (path := tmp_path / "study.toml").write_text(TEXT, encoding="utf-8")
    monkeypatch.setenv("SURVEY", "des")
    assert load(path).path("${SURVEY}/a.csv") == tmp_path / "des" / "a.csv"
    with pytest.raises(StudyError, match="NOT_SET_ANYWHERE"):
        load(path).path("${NOT_SET_ANYWHERE}/a.csv")


KEYS = [
    "model",
    "populations",
    "0",
    "features",
    "c",
    "data",
    "keep",
    "classifiers",
    "integration",
    "target",
    "mu",
    "x",
]
VALUES = ["1", "-1", "nan", "[]", "[1]", "{}", "{a=1}", "true", "text", "", "2020-01-01"]


@given(st.lists(st.sampled_from(KEYS), min_size=1, max_size=5), st.sampled_from(VALUES))
def test_any_setting_loads_or_gives_one_line(keys, value):
    try:
        message = load(STUDY, overrides=parse_settings([f"{'.'.join(keys)}={value}"])).label
    except StudyError as error:
        message = str(error)
    assert message
    assert "\n" not in message
