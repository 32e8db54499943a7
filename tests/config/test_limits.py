"""Every size in a study has a limit, and one beyond it or beyond the machine's memory is refused at once."""

import re
import typing
from pathlib import Path

import pytest
from annotated_types import Le, Lt
from pydantic import BaseModel

import tauprobe
from support.commands import tauprobe as command
from support.toys import model_table
from tauprobe.config import limits
from tauprobe.config.loading import load
from tauprobe.config.schema import Study

STUDY = {
    "model": model_table(1),
    "data": {"simulate": 100},
    "compare": {"detected": 100, "candidates": [{"name": "a", "classifiers": [{"plugin": "cuts"}]}]},
}


def keys(annotation, key=""):
    """Each key beneath a type, as the limits spell it, with each type that it may have and its field's constraints."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            for inner, kind, constraints in keys(field.annotation, f"{key}.{name}".lstrip(".")):
                yield inner, kind, constraints or field.metadata
    else:
        yield key, typing.get_origin(annotation) or annotation, []
        for argument in typing.get_args(annotation):
            yield from keys(argument, f"{key}.*" if typing.get_origin(annotation) is list else key)


def test_every_whole_number_has_a_limit_and_every_limit_a_key():
    found = list(keys(Study))
    assert set(limits.LIMITS) <= {key for key, _, _ in found}
    unbounded = {
        key.rpartition(".")[2]
        for key, kind, constraints in found
        if kind is int
        and key not in limits.LIMITS
        and not any(isinstance(one, Le | Lt) for one in constraints)
    }
    assert unbounded == {"seed", "column"}, "these are not sizes"


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[2] / "docs" / "study.md").read_text("utf-8").partition("## Limits")[2]
    rows = re.findall(r"^\| (.*`.*) \| ([\d,⁰¹²³⁴⁵⁶⁷⁸⁹]+) \|$", page, re.MULTILINE)
    for key, limit in limits.LIMITS.items():
        name = key.removesuffix(".*").rpartition("*.")[2]
        power = "10" + str(len(str(limit)) - 1).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
        assert any(f"`{name}`" in names and most in (f"{limit:,}", power) for names, most in rows), key


@pytest.mark.parametrize(
    "key",
    ["compare.draws", "data.simulate", "sweep.repeats", "compare.candidates.0.classifiers.0.batch_size"],
)
def test_a_size_is_allowed_up_to_its_limit(key):
    limit = limits.LIMITS[key.replace(".0", ".*")]
    load(STUDY, overrides={key: limit})
    with pytest.raises(
        tauprobe.StudyError, match=f"{key} = {limit + 1:,} is more than the limit of {limit:,}"
    ):
        load(STUDY, overrides={key: limit + 1})


def test_a_list_is_limited_in_its_length_and_in_its_items():
    with pytest.raises(
        tauprobe.StudyError, match=r"sweep\.queries has 1,001 entries, and the limit is 1,000"
    ):
        load(STUDY, overrides={"sweep.queries": [100] * 1001})
    with pytest.raises(tauprobe.StudyError, match=r"sweep\.queries\.1 = 100,000,000,000 is more"):
        load(STUDY, overrides={"sweep.queries": [100, 10**11]})


@pytest.mark.parametrize(
    ("verb", "key", "value"),
    [
        (tauprobe.run, "data.simulate", 10**7),
        (tauprobe.run, "integration.queries", 10**7),
        (tauprobe.sweep, "sweep.queries", [10**7]),
        (tauprobe.compare, "compare.draws", 10**7),
    ],
)
def test_a_survey_that_cannot_fit_in_memory_is_refused_before_it_starts(verb, key, value, monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda: 2e9)
    with pytest.raises(
        tauprobe.StudyError, match=f"{key} = 10,000,000 needs more than .* this machine has 2 GB"
    ):
        verb({**STUDY, "model": {"kind": "survey"}}, None, overrides={key: value})


def test_draws_that_may_be_kept_as_sums_need_no_memory(monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda: 10_000)
    result = tauprobe.run(STUDY, None, overrides={"integration": {"method": "plain", "queries": 20_000}})
    assert result.parameters["mu"].sigma > 0


def test_running_out_of_memory_all_the_same_is_no_traceback(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("tauprobe.config.loading._read", exhausted)
    done = command("run", tmp_path / "study.toml")
    assert (done.status, done.err.startswith("error: out of memory")) == (2, True)
