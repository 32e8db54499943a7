import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tauprobe_classifiers.alert_cut import AlertCut
from tauprobe_service import ModelError, ObjectError

POINT = st.tuples(st.sampled_from([0.0, 10.0, 90.0, 90.5]), st.sampled_from([-9.0, 4.9, 5.0, 50.0]))


def columns(curves, error=2.0):
    mjd, snr = np.reshape([point for curve in curves for point in curve], (-1, 2)).T
    return {
        "lightcurve.count": np.array([len(curve) for curve in curves]),
        "lightcurve.mjd": 60_000 + mjd,
        "lightcurve.fluxcal": snr * error,
        "lightcurve.fluxcalerr": np.full(len(mjd), error),
    }


@given(st.lists(st.lists(POINT, max_size=4), min_size=1, max_size=6))
def test_two_detections_within_ninety_days_pass(curves):
    seen = [[day for day, snr in curve if snr >= 5] for curve in curves]
    wanted = [len(days) >= 2 and max(days) - min(days) <= 90 for days in seen]
    assert AlertCut().score(columns(curves)).tolist() == wanted


def test_each_option_moves_its_cut():
    curve = columns([[(0, 4), (20, 6), (30, 6)]])
    options = [{}, {"min_detections": 3}, {"min_detections": 3, "min_snr": 3}, {"max_days": 9}]
    assert [AlertCut(**each).score(curve)[0] for each in options] == [True, False, True, False]


def test_bad_options_and_errors_are_refused():
    with pytest.raises(ModelError, match="at least 1"):
        AlertCut(min_detections=0)
    with pytest.raises(ObjectError, match="index 1 has a flux error of 0"):
        AlertCut().score(columns([[], [(0, 9)]], error=0.0))
