"""Whole comparisons, with classifiers behind real HTTP servers."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import tauprobe
from support.commands import tauprobe as command
from support.foreign import ForeignServer, logistic
from support.servers import dead_url
from support.toys import model_table

ROOT = Path(__file__).parents[2]


@pytest.fixture
def server():
    with ForeignServer() as running:
        yield running


def threshold_at(m):
    """Of the foreign server's score, which falls with m."""
    return float(logistic(np.array([[m]]))[0])


def study(*candidates, populations=2, **keys):
    table = {"detected": 5000, "draws": 2048, "candidates": list(candidates), **keys}
    return {"model": model_table(populations, 0.5), "compare": table}


def candidate(server, name="cut", cuts=(0.1,), **stage):
    return {
        "name": name,
        "classifiers": [server.stage(**stage)],
        "thresholds": [threshold_at(m) for m in cuts],
    }


def test_further_thresholds_cost_no_query_and_change_no_figure(server):
    one = tauprobe.compare(study(candidate(server)), None)
    asked = server.objects
    several = tauprobe.compare(study(candidate(server, cuts=(-0.1, 0.1, 0.3))), None)
    assert server.objects == 2 * asked
    assert one.queries["sent"] == several.queries["sent"] == 2048
    timeless = [
        {**found.to_dict()["candidates"][k], "rank": 0, "hours": 0} for found, k in ((one, 0), (several, 1))
    ]
    assert timeless[0] == timeless[1]
    efficiencies = [row["efficiency"] for row in several.candidates]
    assert efficiencies == pytest.approx(norm.cdf([-1, 1, 3]), abs=0.005)
    perfect, none = several.references
    assert (perfect["name"], perfect["purity"], perfect["efficiency"]) == ("perfect", 1, 1)
    assert (none["name"], none["objects"], none["queries"]) == ("none", pytest.approx(5000), 0)
    assert perfect["parameters"]["mu"]["sigma"] < none["parameters"]["mu"]["sigma"]


def test_the_same_selection_twice_shares_a_rank_and_the_cache(server, tmp_path):
    cache = tmp_path / "cache.sqlite"
    twice = study(candidate(server, "a", (0.0, 0.2)), candidate(server, "b", (0.2,)))
    found = tauprobe.compare(twice, cache)
    assert [row["rank"] for row in found.candidates] == [3, 1, 1]
    assert (found.queries["sent"], found.queries["cached"]) == (2048, 2048)
    first, second, same = (row for row in found.differences if row["second"]["threshold"] is not None)
    assert (first["separated"], second["separated"], same["separated"]) == (True, True, False)
    sigmas = [row["parameters"]["mu"]["sigma"] for row in found.candidates]
    assert first["parameters"]["mu"]["sigma"] == pytest.approx(sigmas[0] - sigmas[1])
    assert same["parameters"]["mu"]["sigma_mc_error"] == 0
    again = tauprobe.compare(twice, cache, offline=True)
    assert (again.to_dict()["differences"], again.queries["sent"]) == (found.to_dict()["differences"], 0)


def test_the_studys_own_stages_come_first_and_are_not_ignored(server):
    with ForeignServer() as first:
        own = {"classifiers": [first.stage(threshold=threshold_at(0.0), cost_per_query=1.0)]}
        cuts = candidate(server, cuts=(0.2, -0.05), cost_per_query=10.0)
        found = tauprobe.compare({**study(cuts, populations=1), **own}, None)
    assert [stage["sent"] for stage in found.queries["stages"]] == [2048, pytest.approx(1024, abs=16)]
    loose, tight = found.candidates
    assert loose["efficiency"] == found.references[1]["efficiency"] == pytest.approx(0.5, abs=0.01)
    assert loose["parameters"]["mu"]["bias_if_ignored"] == 0 > tight["parameters"]["mu"]["bias_if_ignored"]
    assert tight["queries"] == pytest.approx(1.5 * tight["draws"], rel=0.01)
    assert tight["cost"] == pytest.approx(6 * tight["draws"], rel=0.02)
    assert tight["hours"] > 0


def test_a_candidate_that_fails_or_accepts_nothing_loses_no_other(server):
    with dead_url() as url, ForeignServer(columns=("colour",)) as unfit, ForeignServer() as dying:
        dying.intercept = lambda exchange, rows: (
            len(dying.batches) > 0 and not exchange.reply(400, b"no more")
        )
        down = {"name": "down", "classifiers": [{"url": url, "name": "gone", "retries": 0}]}
        others = candidate(unfit, "unfit"), candidate(dying, "dying", batch_size=256, concurrency=1)
        found = tauprobe.compare(study(down, *others, candidate(server, cuts=(0.1, -2.0))), None)
        assert [(one["name"], one["exit_status"]) for one in found.failed] == [
            ("down", 3),
            ("unfit", 2),
            ("dying", 3),
        ]
        assert found.queries["sent"] == 2048 + 256
        with pytest.raises(tauprobe.ClassifierError, match=r"no candidate could be compared\. 'down'"):
            tauprobe.compare(study(down), None)
    good, empty = found.to_dict()["candidates"]
    assert (good["rank"], empty["rank"], empty["objects"]) == (1, None, 0)
    assert empty["parameters"]["mu"]["sigma"] is None
    assert [url in found.warnings[0], "colour" in found.warnings[1]] == [True, True]
    assert any("Fewer than 50 draws pass 'cut' at 0.99" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("compare", None, "'compare' is missing"),
        ("compare.detectd", 1, "did you mean 'detected'"),
        ("compare.candidates.0.threshold", 0.5, "did you mean 'thresholds'"),
        ("compare.candidates.0.thresholds", [0.5, 2], "threshold 2 is outside"),
        ("compare.candidates.0.name", "none", "reference called 'none'"),
        ("compare.candidates.1.name", "a", "two candidates are called 'a'"),
        ("compare.parameter", "nu", "did you mean 'mu'"),
        ("compare.contaminant_shift.x1", 1, "predicts no column 'x1'"),
        ("compare.draws", 10, "at least 1,000 draws"),
        ("data.truth.p0", 2, "outside"),
    ],
)
def test_a_mistake_is_named_before_any_query(server, key, value, cause):
    with pytest.raises(tauprobe.StudyError, match=cause):
        tauprobe.compare(study(candidate(server, "a"), candidate(server, "b")), None, overrides={key: value})
    assert server.objects == 0


def test_a_catalogue_that_is_not_read_draws_a_warning(server):
    found = tauprobe.compare(
        {**study(candidate(server), populations=1), "data": {"file": "absent.csv"}}, None
    )
    assert [warning.split(".")[1] for warning in found.warnings] == ["file is not read"]


def test_a_run_names_the_command_for_a_study_without_data(server):
    with pytest.raises(tauprobe.StudyError, match="tauprobe compare"):
        tauprobe.run(study(candidate(server)), None)


def test_a_model_of_ones_own(server):
    folder = ROOT / "examples" / "own_model"
    table = {"detected": 5000, "draws": 2048, "candidates": [candidate(server, cuts=(0.2, 5))]}
    found = tauprobe.compare(folder / "study.toml", None, overrides={"compare": table, "classifiers": None})
    tight, everything = (row["parameters"][found.ranked_by] for row in found.candidates)
    assert tight["sigma"] > everything["sigma"] > 0
    assert abs(tight["bias_if_ignored"]) > tight["sigma"]
    assert found.survey["truth"] == {"mu": 0.03, "dust": 0.25}


def test_the_command_ranks_writes_its_page_and_keeps_no_password(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(
        '[model]\nkind = "candles"\nm_lim = 0.5\n'
        "populations = [{ fraction = 0.5, M = 0.0, sigma = 0.1 }, { fraction = 0.5, M = 1.0, sigma = 0.5 }]\n"
        "[compare]\ndetected = 5000\ndraws = 2048\n"
        '[[compare.candidates]]\nname = "<cut>"\nthresholds = [0.55, 0.4, 1.0]\n'
        'classifiers = [{ plugin = "replaced", name = "clf" }]\n'
        '[[compare.candidates]]\nname = "broken"\n'
        'classifiers = [{ url = "http://user:secret@127.0.0.1", name = "clf" }]\n'
    )
    done = command(
        "compare",
        "study.toml",
        "--out",
        "out",
        "--set",
        f"compare.candidates.0.classifiers.0.url={server.url}",
    )
    assert (done.status, "'broken' failed" in done.err) == (2, True), done.err
    assert re.findall(r"<cut> ≥ (\S+) +([\d–]) ", done.out)[:3] == [("0.4", "1"), ("0.55", "2"), ("1", "–")]
    assert "Best: <cut> ≥ 0.4." in done.out

    written, page = Path("out/compare.json").read_text(), Path("out/compare.html").read_text("utf-8")
    assert "secret" not in written + page + done.err
    assert (page.count("data:image/png"), "<cut>" in page, "&lt;cut&gt;" in page) == (3, False, True)
    with Path("out/compare-candidates.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * (3 + 2)
    assert float(rows[0]["sigma"]) == json.loads(written)["candidates"][0]["parameters"]["mu"]["sigma"]


@pytest.mark.slow
def test_the_example_that_init_writes(tmp_path):
    command("init", tmp_path)
    settings = "--set", "compare.draws=16384", "--cache", tmp_path / "cache.sqlite"
    done = command("compare", tmp_path / "compare.toml", "--json", *settings)
    assert done.status == 0
    rows = json.loads(done.out)["candidates"]
    assert min(rows, key=lambda row: row["parameters"]["w0"]["total_error"])["name"] == "trees"
    assert rows[0]["rank"] == len(rows) == 11


@pytest.mark.slow
def test_a_cluster_gives_the_same_figures(server, tmp_path):
    from distributed import Client, get_task_stream

    from cluster import Processes

    wanted = study(candidate(server, cuts=(-0.2, 0.1)), draws=4096)
    with Processes(tmp_path) as processes:
        processes.start_scheduler()
        processes.start_worker(2)
        with Client(processes.address, set_as_default=False, timeout=120) as client:
            client.wait_for_workers(1, timeout=300)
            with get_task_stream(client) as stream:
                there = tauprobe.compare(wanted, None, scheduler=client).to_dict()
    # Two thresholds, the score as evidence, no classifier and a perfect one.
    assert sum(task["key"].startswith("tauprobe_appraise") for task in stream.data) == 5
    assert there["differences"] == tauprobe.compare(wanted, None).to_dict()["differences"]


@pytest.mark.slow
def test_only_the_candidates_that_read_light_curves_are_shown_them(public_data):
    alerts = {"name": "alerts", "classifiers": [{"plugin": "alert-cut", "options": {"min_detections": 8}}]}
    cuts = {"name": "cuts", "classifiers": [{"plugin": "cuts", "options": {"c": [-0.3, 0.3]}}]}
    changes = {"compare.candidates": [alerts, cuts], "compare.draws": 8192, "classifiers": None}
    found = tauprobe.compare(ROOT / "examples/which_classifier/study.toml", None, overrides=changes)
    assert found.failed == []
    by_alerts, by_cuts = found.candidates
    assert by_alerts["efficiency"] < 0.8 < by_cuts["efficiency"]
    # Losing the faint Ia makes the far ones seem near.
    w0 = by_alerts["parameters"]["w0"]
    assert w0["bias_if_ignored"] > 3 * w0["bias_if_ignored_mc_error"]
