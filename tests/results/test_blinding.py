"""A blinded study that uses every output. The true values must be in none, and fits to the exports must be blinded."""

import json
import pickle
import re
import shutil
import struct
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.text import Text
from scipy.optimize import brentq

import tauprobe
from support import commands, surveys
from tauprobe.config.loading import load
from tauprobe.report.terminal import show_result, show_warnings
from tauprobe.results.blinding.offsets import censored, read_key, read_offsets
from tauprobe.results.files import output

SECRET = "8a1c0d5e7b3f49a2a6c8e0f1d2b3c4d5"
TABLE = surveys.catalogue(450)
NUMBER = re.compile(r"\d+\.\d{5,}(?!\d*e)")


def study(folder, **model):
    (folder / "my.key").write_text(SECRET + "\n")
    return surveys.study(TABLE, queries=2048, **model) | {"blinding": {"key_file": folder / "my.key"}}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A study with a classifier, a systematic and variants: blinded, and then unblinded from the same cache."""
    folder = tmp_path_factory.mktemp("blind")
    full = study(folder) | {
        "classifiers": [{"plugin": "cuts", "options": {"c": [-1, 0.15]}}],
        "data": {"file": TABLE, "select": True},
        "systematics": [{"sample": "near", "offset": 0.01}],
        "variants": [{"name": "closer", "set": {"data.keep.z": {"stop": 0.5}}}],
    }
    blind = tauprobe.run(full, folder / "cache.sqlite")
    true = tauprobe.run(full, folder / "cache.sqlite", unblind=True)
    blind.write(folder / "out")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output, "write_report", lambda *_: None)
        true.write(folder / "true")
    return SimpleNamespace(blind=blind, true=true, folder=folder, out=folder / "out", study=full)


def true_values(runs):
    true, values = runs.true, []
    for name in "Om", "M":
        values += [true.parameters[name].value, true.uncorrected[name].value, *true.parameters[name].interval]
        values += [true.systematics["without"][name]["value"], true.variants[0]["parameters"][name]["value"]]
        values += [step["value"][name] for step in true.integration["steps"]]
    hubble = tauprobe.read_table(runs.folder / "true/hubble.FITRES")
    values += [*true.objects["mu"][-3:], *true.objects["mu_fitted"][-3:], *hubble.numbers("MU")[-3:]]
    return [*values, *np.loadtxt(runs.folder / "true/distances.txt")[-3:, 1]]


def found_in(content, values):
    """Those written as text to five or more decimals, or as doubles in either byte order."""
    tokens = {*NUMBER.findall(content.decode("latin-1"))}
    places = {len(token.partition(".")[2]) for token in tokens}
    return [
        value
        for value in values
        if any(f"{abs(value):.{count}f}" in tokens for count in places)
        or any(struct.pack(form, value) in content for form in ("<d", ">d"))
    ]


def leaking_files(folder, values):
    def content(path):
        if path.suffix == ".parquet":
            return b"".join(
                one.to_numpy().tobytes() for one in pq.read_table(path).columns if one.type == "double"
            )
        return path.read_bytes()

    files = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.name for path in files if found_in(content(path), values))


def attributes(thing, seen):
    """Every number and text that can be reached from it, private attributes included."""
    if id(thing) in seen or isinstance(thing, type):
        return
    seen[id(thing)] = thing
    if isinstance(thing, np.ndarray | float):
        yield np.asarray(thing).tobytes()
    elif isinstance(thing, str):
        yield thing.encode()
    else:
        members = (
            thing.values() if isinstance(thing, dict) else thing if isinstance(thing, list | tuple) else ()
        )
        for member in (*members, *getattr(thing, "__dict__", {}).values()):
            yield from attributes(member, seen)


def test_no_file_message_or_attribute_holds_the_truth_or_the_key(runs, capsys):
    blind, values = runs.blind, true_values(runs)
    assert leaking_files(runs.out, values) == []
    show_result(blind.to_dict())
    show_warnings(blind.warnings, blind.notes)
    said = "".join(capsys.readouterr()) + repr(blind)
    held = b" ".join([*attributes(blind, {}), said.encode(), pickle.dumps(blind.log_likelihood)])
    assert found_in(held, values) == []
    page = re.sub(r"base64,[^\"]*", "", (runs.out / "report.html").read_text("utf-8"))
    for text in said, page:
        assert "BLINDED" in text
        assert f"{blind.parameters['Om'].value:.3f} ±" in text
        assert not [value for value in values if f"{value:.3f} ±" in text]
    files = [path.read_bytes() for path in runs.out.rglob("*") if path.is_file()]
    assert not [one for one in (*files, held, pickle.dumps(blind)) if SECRET.encode() in one]


def in_a_notebook(result, names):
    """All that a notebook can show of a result as text, and the numbers in its tables and in these figures."""
    summary, distances = result.summary(), result.distances
    texts = [repr(result), result._repr_html_(), repr(summary), summary._repr_html_()]
    texts += [repr(distances), distances._repr_html_()]
    numbers = [summary.to_csv().encode(), *attributes(distances, {})]
    for figure in map(result.plot, names):
        texts.append(" ".join(one.get_text() for one in figure.findobj(Text)))
        numbers += [np.asarray(one.get_xydata()).tobytes() for one in figure.findobj(Line2D)]
        numbers += [np.asarray(one.get_offsets()).tobytes() for one in figure.findobj(Collection)]
    return texts, b" ".join(numbers)


def test_a_notebook_shows_only_blinded_values_and_says_so(runs):
    values = [*true_values(runs), *runs.true.objects["mu"], *runs.true.distances.mu_fitted]
    texts, numbers = in_a_notebook(runs.blind, ["hubble", "variants"])
    assert found_in(numbers, values) == []
    for text in texts:
        assert "BLINDED" in text
        assert not [value for value in true_values(runs) if f"{value:.3f} ±" in text]
        assert found_in(text.encode(), true_values(runs)) == []
    assert "blinded" in runs.blind.summary().to_csv()
    assert runs.blind.distances.mu == pytest.approx(np.loadtxt(runs.out / "distances.txt")[:, 1], abs=1e-10)
    # Drawing leaves nothing in the result that an inspector could show.
    assert found_in(b" ".join(attributes(dict(runs.blind), {})), values) == []

    texts, numbers = in_a_notebook(runs.true, ["hubble"])
    Om, mu = runs.true.parameters.Om.value, runs.true.objects.mu[-1]
    assert found_in(numbers, expected := [Om, mu, runs.true.distances.mu[-1]]) == expected
    assert all(f"{Om:.3f} ±" in text for text in texts[:2])
    assert not [text for text in texts if "BLINDED" in text]


def test_the_search_finds_the_truth_where_it_is(runs, monkeypatch, tmp_path):
    values = true_values(runs)
    expected = {"result.json", "run.json", "distances.txt", "cobaya.yaml", "hubble.FITRES"}
    assert expected <= set(leaking_files(runs.folder / "true", values))
    assert found_in(b" ".join(attributes(runs.true, {})), values)

    def new_output(path, _, analysis):
        np.savetxt(path.with_name("new.txt"), analysis.outcome.fit.theta, "%.6f")

    monkeypatch.setattr(output, "write_hubble_table", new_output)
    monkeypatch.setattr(output, "write_report", lambda *_: None)
    runs.blind.write(tmp_path)
    assert leaking_files(tmp_path, values) == ["new.txt"]


def test_each_export_says_so_and_gives_the_blinded_value(runs):
    blind, true = (one.parameters["Om"] for one in (runs.blind, runs.true))
    assert sigma_apart(blind, true) > 1
    for path in (*runs.out.glob("distances*"), runs.out / "hubble.FITRES", runs.out / "cobaya.yaml"):
        assert path.suffix in (".png", ".pdf") or b"BLINDED" in path.read_bytes(), path.name
    z, mu, _ = np.loadtxt(runs.out / "distances.txt").T
    fitted = surveys.fit_Om(z, mu, np.loadtxt(runs.out / "distances_cov.txt"))[0]
    assert fitted == pytest.approx(blind.value, abs=0.1 * blind.sigma)
    z, mu, error = map(tauprobe.read_table(runs.out / "hubble.FITRES").numbers, ("zHD", "MU", "MUERR"))
    without = runs.blind.systematics["without"]["Om"]["value"]
    assert surveys.fit_Om(z, mu, np.diag(error**2))[0] == pytest.approx(without, abs=0.15 * blind.sigma)
    objects = runs.blind.objects
    assert objects["mu_fitted"] == pytest.approx(surveys.modulus(objects["z"], without), abs=1e-4)


def sigma_apart(one, other):
    return abs(one.value - other.value) / other.sigma


def test_the_log_likelihood_peaks_at_the_blinded_values(runs):
    theta = np.array([one.value for one in runs.blind.parameters.values()])
    step = runs.blind.covariance["statistical"][0] / runs.blind.parameters["Om"].sigma
    for function in runs.blind.log_likelihood, pickle.loads(pickle.dumps(runs.blind.log_likelihood)):
        assert abs(brentq(lambda t, f=function: f.gradient(theta + t * step) @ step, -1, 1, xtol=1e-3)) < 0.01
        assert function(theta) > max(function(theta + step), function(theta - step))
        # Not the parameter's own bounds, moved by the offset.
        assert function.bounds[0] == pytest.approx((0.051, 0.95))


def test_all_but_the_cosmology_is_that_of_the_true_fit(runs):
    blind, true = runs.blind.to_dict(), runs.true.to_dict()
    assert (blind["blinded"], true["blinded"]) == (True, False)
    assert blind["provenance"]["blinding"]["unblinded"] is None
    assert true["provenance"]["blinding"]["unblinded"] >= blind["provenance"]["created"]
    assert (true["queries"]["sent"], true["queries"]["requested"]) == (0, blind["queries"]["requested"])
    for key in "covariance", "diagnostics", "warnings", "notes", "selection":
        assert blind[key] == true[key]
    offsets = read_offsets(load(runs.study))
    assert list(offsets) == ["Om", "M"]
    for ours, theirs in (blind, true), (blind["variants"][0], true["variants"][0]):
        for name, one in theirs["parameters"].items():
            shifted = {
                key: np.add(one[key], offsets.get(name, 0)).tolist() for key in {"value", "interval"} & {*one}
            }
            assert ours["parameters"][name] == one | shifted


def test_a_bundle_stays_blind_and_needs_its_key(runs, tmp_path):
    again = tauprobe.replay(runs.out)
    assert (again.blinded, again.warnings, again.variants) == (True, runs.blind.warnings, runs.blind.variants)
    assert again.parameters["Om"].value == pytest.approx(runs.blind.parameters["Om"].value, abs=1e-8)
    opened = json.loads(commands.tauprobe("replay", runs.out, "--unblind", "--json").out)
    assert opened["parameters"]["Om"]["value"] == pytest.approx(runs.true.parameters["Om"].value, abs=1e-8)
    assert not opened["blinded"]
    assert opened["provenance"]["blinding"]["unblinded"]

    moved = shutil.copytree(runs.out / "bundle", tmp_path / "bundle")
    (runs.folder / "my.key").rename(elsewhere := tmp_path / "renamed.key")
    try:
        for unblind in False, True:
            with pytest.raises(tauprobe.DataError, match=r"is blinded, and its key \S+ is missing"):
                tauprobe.replay(moved, unblind=unblind)
            with pytest.raises(tauprobe.DataError, match="cannot read the blinding key"):
                tauprobe.run(runs.study, None, unblind=unblind)
        (tmp_path / "my.key").write_text("another")
        with pytest.raises(tauprobe.DataError, match="is another key"):
            tauprobe.replay(moved)
        assert tauprobe.replay(moved, key_file=elsewhere).blinded
    finally:
        elsewhere.rename(runs.folder / "my.key")


def test_a_key_means_the_same_in_every_release(tmp_path):
    """Users' keys and blinded bundles depend on these figures, so they must never change."""
    assert read_offsets(loaded := load(study(tmp_path)))["Om"] == -0.029490228165923327
    stored = {"nonce": "13643b7b3fb4094583b95f6c", "encrypted": "iI6DTpylyT2rWiA="}
    assert (read_key(loaded).fingerprint, read_key(loaded).decrypt(stored)) == ("6320a38ce2f5", {"Om": 0.3})


def test_offsets_follow_the_key_alone_and_fill_their_ranges(tmp_path):
    wide, found = study(tmp_path, cosmology="w0waCDM"), []
    assert read_offsets(load(wide))["Om"] == read_offsets(load(study(tmp_path)))["Om"]
    loaded = load(wide)
    for k in range(200):
        (tmp_path / "my.key").write_text(f"key {k}")
        found.append(list(read_offsets(loaded).values()))
    scaled = np.array(found) / [0.05, 0.2, 0.6, 0.1]
    assert 0.95 < np.abs(scaled).max(axis=0).min() <= np.abs(scaled).max() <= 1
    assert np.cov(scaled.T) == pytest.approx(np.eye(4) / 3, abs=0.08)


@pytest.mark.parametrize(
    ("keys", "hidden"),
    [
        ({"fixed": ["Om"]}, ["w0", "M"]),
        ({"priors": {"Om": {"mean": 0.31, "sd": 0.01}}}, ["w0", "M"]),
        ({"priors": {"Om": {"mean": 0.31, "sd": 0.2}}}, ["Om", "w0", "M"]),
    ],
)
def test_a_parameter_that_is_known_beforehand_has_no_offset(tmp_path, keys, hidden):
    assert list(read_offsets(load(study(tmp_path, cosmology="wCDM", **keys)))) == hidden


def test_a_variant_does_not_give_away_an_offset_that_the_main_fit_lacks(tmp_path):
    held = study(tmp_path, cosmology="wCDM", priors={"Om": {"mean": 0.3, "sd": 0.01}})
    free = {"name": "no prior", "set": {"model.priors": "", "model.cosmology": "LCDM"}}
    parameters = tauprobe.run(held | {"variants": [free]}, None).variants[0]["parameters"]
    assert parameters["Om"]["shift"] is None
    assert parameters["M"]["shift"] is not None


def test_binned_distances_are_shifted_like_the_objects(tmp_path):
    binned = study(tmp_path, cosmology="bins", bins=[0.02, 0.1, 0.4, 0.7])
    blind, true = (tauprobe.run(binned, None, unblind=unblind) for unblind in (False, True))
    order, change = np.argsort(TABLE["zHD"]), blind.objects["mu"] - true.objects["mu"]
    shifts = [blind.parameters[f"mu_{k}"].value - true.parameters[f"mu_{k}"].value for k in (1, 2, 3)]
    assert shifts == pytest.approx(
        np.interp([0.06, 0.25, 0.55], TABLE["zHD"][order], change[order]), abs=1e-5
    )
    assert np.ptp(shifts) > 0.01


def test_a_warning_does_not_give_a_value(tmp_path):
    """The far sample is so bright that Om ends on its upper bound."""
    bright = study(tmp_path) | {"data": {"file": TABLE | {"mB": TABLE["mB"] - 0.9 * TABLE["zHD"]}}}
    blind, true = (
        " ".join(tauprobe.run(bright, None, unblind=unblind).warnings) for unblind in (False, True)
    )
    assert "Om is on its bound, at 1," in true
    assert "Om is on its bound, at (blinded)," in blind
    message = "Set model.fiducial.Om = 0.41, model.fiducial.M = -19.3, cc_M = 2e-3. M by about 0.2"
    expected = "Set model.fiducial.Om = (blinded), model.fiducial.M = (blinded), cc_M = 2e-3. M by about 0.2"
    assert censored([message], ["Om", "M"]) == [expected]


def test_a_sweep_is_blinded_and_mocks_are_drawn_from_the_blinded_fit(tmp_path):
    blind = study(tmp_path) | {"sweep": {"queries": [16_384], "repeats": 2}, "validate": {"mocks": 2}}
    blind["integration"]["queries"] = 16_384
    result, sweep = tauprobe.run(blind, None), tauprobe.sweep(blind, None)
    Om = result.parameters["Om"]
    assert sweep.blinded
    for text in repr(sweep), sweep._repr_html_(), repr(sweep.summary()), sweep.plot().get_supxlabel():
        assert "BLINDED" in text
    assert sweep.points[0]["parameters"]["Om"]["values"] == pytest.approx([Om.value] * 2, abs=4 * Om.mc_error)
    assert abs(read_offsets(load(blind))["Om"]) > 8 * Om.mc_error
    validation = tauprobe.validate(blind, None)
    assert validation.parameters["Om"].truth == pytest.approx(Om.value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.fixed": ["Om"]}, "would hide nothing"),
        ({"blinding.ranges": {"Omm": 0.1}}, "no parameter 'Omm'"),
        ({"variants": [{"name": "open", "set": {"blinding": ""}}]}, "a variant cannot change `blinding`"),
    ],
)
def test_a_study_that_would_not_be_blind_is_refused(tmp_path, changes, words):
    with pytest.raises(tauprobe.StudyError, match=words):
        tauprobe.run(study(tmp_path), None, overrides=changes)


def test_init_writes_a_key_once_and_the_study_is_blind(tmp_path):
    pd.DataFrame(TABLE).to_csv(catalogue := tmp_path / "fits.csv", index=False)
    keys = []
    for folder in "one", "two", "one":
        (tmp_path / folder / "study.toml").unlink(missing_ok=True)
        outcome = commands.tauprobe("init", tmp_path / folder, "--catalogue", catalogue, "--blind")
        keys.append((tmp_path / folder / "blinding.key").read_text().strip())
        assert keys[-1] not in outcome.out + (tmp_path / folder / "study.toml").read_text("utf-8")
    assert keys[0] == keys[2] != keys[1]
    assert list(read_offsets(load(tmp_path / "one/study.toml"))) == ["Om", "M"]
    assert "--blind goes with --catalogue" in commands.tauprobe("init", tmp_path, "--blind").err
