import pytest

from tauprobe.config.loading import load

CURVE = {"limit": 23.5, "width": 0.3}
ERRORS = {"m": 0.03, "x1": 0.2, "c": 0.025}


@pytest.mark.parametrize(
    ("detection", "keys", "advises_a_curve"),
    [
        ({}, {}, True),
        (CURVE, {}, True),
        (CURVE | {"fit": True}, {}, False),
        (CURVE, {"free": ["deep_limit"]}, False),
        (CURVE, {"priors": {"deep_limit": {"mean": 23.5, "sd": 0.5}}}, False),
    ],
)
def test_a_fitted_curve_is_advised_only_where_none_is_fitted(detection, keys, advises_a_curve):
    sample = {"name": "deep", "redshifts": [0.1, 0.8], "errors": ERRORS, "detection": detection}
    model = load({"model": {"kind": "survey", "samples": [sample], **keys}, "data": {"simulate": 100}}).model
    assert ("give each a curve" in model.remedy("sample", "mean", simulated=False)) == advises_a_curve
