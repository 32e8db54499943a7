import pytest

from support.inferring import scores
from support.real_service import write_model

SCORE = "\n def score(self, columns): return columns['m']"


@pytest.mark.parametrize(
    ("plugin", "options", "source", "message"),
    [
        ("random-efficiency", "efficency = 0.9", None, "Did you mean 'efficiency'?"),
        ("random-efficiency", "efficiency = 95", None, "less than or equal to 1"),
        ("random-efficiency", "efficiency = nan", None, "option efficiency = nan"),
        ("random-efficiency", "efficiency = true", None, "valid number"),
        ("random-efficiency", "inputs = 'm'", None, "valid array"),
        ("sklearn", "", None, "'file' is required"),
        ("sklearn", "file = 'absent.joblib'", None, "there is no file"),
        ("absent:A", "", None, "no module 'absent'"),
        ("plugin:A", "", "def broken(:", "SyntaxError"),
        ("plugin:A", "", "class A: pass", "must be a subclass"),
        ("plugin:Bright", "", "class Brigth(Classifier): pass", "Did you mean 'Brigth'?"),
        ("plugin:A", "", "class A(Classifier): inputs = ['m']", "abstract"),
        ("plugin:A", "", "class A(Classifier):" + SCORE, "must list the columns"),
        ("plugin:A", "", "class A(Classifier):\n inputs = 'm'" + SCORE, "must list the columns"),
        ("plugin:A", "", "class A(Classifier):\n inputs = {'m': 'float'}" + SCORE, "Use one of"),
        ("plugin:A", "x = 1", "class A(Classifier):\n inputs = ['m']" + SCORE, "There are no options"),
    ],
)
def test_a_model_that_cannot_load_is_explained(service, models, plugin, options, source, message):
    write_model(models, "unloadable", plugin, options, source)
    response = service.get("/v2/models/unloadable")
    assert response.status_code == 503
    assert message in response.json()["error"]


def test_a_plugin_gets_the_datatype_that_it_declares(service, models):
    source = "class A(Classifier):\n inputs = {'flags': 'INT32'}\n def score(self, c): return c['flags'] & 1"
    write_model(models, "typed", "plugin:A", source=source)
    assert service.get("/v2/models/typed").json()["inputs"][0]["datatype"] == "INT32"
    assert scores(service, "typed", flags=[2.0, 3.0]) == [0, 1]
