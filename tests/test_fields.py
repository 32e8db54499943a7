import copy
import json
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from support.fields import Inner, Outer
from tauprobe.fields import Keyed, Named, typed


@dataclass(frozen=True)
class Point(Keyed):
    value: float
    error: float
    _secret: int = 0


PLAIN = {"one": {"size": 1}, "many": [{"size": 2}], "by_name": {"a": {"size": 3}}, "more": {"x": [{"y": 4}]}}


def test_dicts_get_their_declared_classes_and_stay_dicts():
    made = typed(PLAIN, Outer)
    for outer in made, pickle.loads(pickle.dumps(made)), copy.deepcopy(made), made | {}:
        assert [type(one) for one in (outer.one, outer.many[0], outer.by_name.a)] == [Inner] * 3
        assert (type(outer), outer.by_name.a.size, outer.more.x[0].y) == (Outer, 3, 4)
        assert outer == PLAIN == json.loads(json.dumps(outer))
    assert typed({"one": None}, Outer).one is None


def test_a_key_never_hides_a_method_of_the_dict():
    named = Named({"values": 1, "95": 2, "Om": 3})
    assert (list(named.values()), named.values_, named["values"]) == ([1, 2, 3], 1, 1)
    assert set(dir(named)) - set(dir(Named())) == {"values_", "Om"}


def test_a_wrong_name_is_told_the_nearest_and_attributes_cannot_be_set():
    named, point = Named(sigma=1), Point(1.0, 0.1)
    with pytest.raises(AttributeError, match="no field 'sigam'; did you mean 'sigma'"):
        _ = named.sigam
    with pytest.raises(KeyError, match="no field 'valeu'; did you mean 'value'"):
        point["valeu"]
    with pytest.raises(AttributeError, match="read-only"):
        named.sigma = 2
    named["sigma"] = 2
    assert named.sigma == 2


def test_a_dataclass_has_keys_and_is_still_one_item_to_numpy_and_pandas():
    point = Point(1.0, 0.1)
    assert dict(point) == dict(point.items()) == {"value": 1.0, "error": 0.1}
    assert ("_secret" in point, point.get("keys", 5), point.get("error")) == (False, 5, 0.1)
    assert np.array([point, point]).shape == pd.Series({"a": point, "b": point}).shape == (2,)
    assert pd.DataFrame([point, point])["error"].tolist() == [0.1, 0.1]
