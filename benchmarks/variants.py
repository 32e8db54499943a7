"""Whether the errors of the variants' shifts hold, and what variants cost. docs/variants.md has the results.

`des` needs TAUPROBE_DATA. Files go under out/variants.
"""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit

import dusty_surveys
import tauprobe
from parallel import each
from processes import measure
from tauprobe_service import Classifier
from verdicts import Verdicts, arguments

OUT = Path("out/variants").resolve()
CHANGES = {
    "redshift below 0.6": {"data.keep.z": {"stop": 0.6}},
    "|c| below 0.15": {"model.samples.*.cuts.c": [-0.15, 0.15]},
    "threshold 0.8": {"classifiers.0.threshold": 0.8},
}
OF_DES = {
    "z above 0.03": {"data.keep.z": {"start": 0.03}},
    "z below 0.8": {"data.keep.z": {"stop": 0.8}},
    "narrow colour cut": {"model.samples.*.cuts.c": [-0.2, 0.2]},
    "narrow stretch cut": {"model.samples.*.cuts.x1": [-2, 2]},
    "no mass step": {"model.fixed": ["mass_step"]},
    "no drift": {"model.fixed": ["x1_drift", "c_drift"]},
    "without Foundation": {"data.keep.IDSURVEY": {"exclude": [150]}},
    "without CfA and CSP": {"data.keep.IDSURVEY": {"exclude": [5, 63, 64, 65, 66]}},
    "threshold 0.9": {"classifiers.0.threshold": 0.9},
    "no lensing": {"model.lensing": 0},
}


class PrefersBright(Classifier):
    """Doubts faint and red objects. The threshold of 0.8 loses a fifth of those that 0.5 keeps."""

    inputs = ("m", "c")

    def score(self, columns):
        return expit(2 * (24 - columns["m"]) - 8 * columns["c"])


def as_variants(changes: dict) -> list[dict]:
    return [{"name": name, "set": keys} for name, keys in changes.items()]


def one_survey(seed: int) -> list[tuple[float, float, bool]]:
    """1,000 objects from a generator that shares no code with the model."""
    cuts = {"x1": [-3, 3], "c": [-0.3, 0.3]}
    nearby = {"name": "nearby", "where": {"IDSURVEY": [dusty_surveys.NEARBY]}, "classified": False}
    samples = [
        one | {"cuts": cuts, "detection": {"limit": limit, "width": 0.3}}
        for one, limit in ((nearby, 18.2), ({"name": "distant"}, 23.6))
    ]
    hosts = {"x1": {"mean": {"low": 0.3, "high": -0.3}, "sd": {"low": 0.7, "high": 1.0}, "skew": -0.3}}
    dust = {"reddening": 0.1, "R_V": {"low": 3.0, "high": 2.0}, "R_V_sd": 1.0}
    priors = {"beta": {"mean": 2.1, "sd": 0.5}, "sigma_int": {"mean": 0.05, "sd": 0.03}}
    model = {"kind": "survey", "samples": samples, "dust": dust, "priors": priors, **hosts}
    table = dusty_surveys.observed(dusty_surveys.survey(np.random.default_rng([26, seed]), 1000))
    study = {
        "seed": seed,
        "model": model | {"M": -19.4, "beta": 2.1, "c": {"mean": -0.07, "sd": 0.045}, "group_width": 0.2},
        "data": {"file": table.drop(columns="PROB_SNN"), "select": True},
        "classifiers": [{"plugin": "variants:PrefersBright"}],
        "integration": {"method": "sobol", "queries": 2**14, "redraw": False},
        "variants": as_variants(CHANGES),
    }
    with contextlib.chdir(Path(__file__).parent):  # where the service looks for the classifier
        found = tauprobe.run(study, None).variants
    figures = (one["parameters"].get("Om", {}) for one in found)
    return [
        (Om.get("shift") or np.nan, Om.get("shift_error") or np.nan, one["shared_draws"])
        for Om, one in zip(figures, found, strict=True)
    ]


def pulls(verdicts: Verdicts, repeats: int | None) -> None:
    found = np.array(each(one_survey, range(repeats or 100)))
    verdicts.table("variant", "surveys", "shared the draws", "shift_error of Ωm", "mean pull", "width")
    for name, (shift, error, shared) in zip(CHANGES, found.transpose(1, 2, 0), strict=True):
        pull = (shift / error)[np.isfinite(shift / error)]
        width = verdicts.within(name, pull.std(ddof=1), 0.8, 1.25)
        verdicts.row(
            name, len(pull), int(shared.sum()), f"{np.nanmedian(error):.4f}", f"{pull.mean():+.2f}", width
        )


def des(verdicts: Verdicts, _: int | None) -> None:
    """Each in a process of its own, with an empty cache."""
    OUT.mkdir(parents=True, exist_ok=True)
    study, runs = Path(__file__).parents[1] / "examples/des.toml", []
    for variants in [], as_variants(OF_DES):
        call = f"tauprobe.run({str(study)!r}, None, overrides={{'variants': {variants}}})"
        used = measure(sys.executable, "-c", f"import json, tauprobe; print(json.dumps({call}.to_dict()))")
        runs.append((json.loads(used.output), used))
    (alone, one), (result, many) = runs
    (OUT / "des.json").write_text(many.output)
    verdicts.table("variant", "objects", "shift of Ωm", "shared the draws", "reliable")
    for variant in result["variants"]:
        Om = variant["parameters"].get("Om")
        shift = variant["failure"] or f"{Om['shift']:+.4f} ± {Om['shift_error']:.4f}"
        verdicts.row(variant["name"], variant["objects"], shift, variant["shared_draws"], variant["reliable"])
    verdicts.table("", "one run", "with ten variants", "ratio")
    for name, before, after, most in (
        ("queries sent", alone["queries"]["sent"], result["queries"]["sent"], 2),
        ("CPU seconds", one.cpu_seconds, many.cpu_seconds, 5),
    ):
        verdicts.row(
            name, f"{before:,.0f}", f"{after:,.0f}", verdicts.within(name, after / before, high=most)
        )


CASES = {case.__name__: case for case in (pulls, des)}

if __name__ == "__main__":
    chosen, table = arguments(__doc__, list(CASES)), Verdicts()
    for case in chosen.cases:
        CASES[case](table, chosen.repeats)
    table.exit()
