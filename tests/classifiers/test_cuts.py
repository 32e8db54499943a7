import numpy as np
import pytest

from tauprobe_classifiers.cuts import Cuts
from tauprobe_service import ModelError


def test_an_object_must_lie_in_every_range_with_the_ends_included():
    cuts = Cuts(m=[-np.inf, 0.1], c=[-0.3, 0.3])
    columns = {
        "m": np.array([-50, 0.1, np.nextafter(0.1, 1), 0, 0]),
        "c": np.array([0, -0.3, 0, 0.31, -0.31]),
    }
    assert cuts.score(columns).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("ranges", [{}, {"m": [1, 0]}, {"m": [0]}, {"m": [0, 1, 2]}, {"m": [np.nan, 1]}])
def test_a_range_that_is_none_is_refused(ranges):
    with pytest.raises(ModelError, match=r"range|\[low, high\]"):
        Cuts(**ranges)
