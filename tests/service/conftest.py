import pytest

from support.real_service import serve, write_model


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """The folder that `service` serves. A test may add models to it under names of its own."""
    folder = tmp_path_factory.mktemp("models")
    write_model(folder, "mock", "random-efficiency")
    source = """
    class Difference(Classifier):
        inputs = ["a", "b"]

        def score(self, columns):
            return columns["a"] - columns["b"]
    """
    write_model(folder, "difference", "plugin:Difference", source=source)
    return folder


@pytest.fixture(scope="session")
def service(models, tmp_path_factory):
    with serve(tmp_path_factory.mktemp("service") / "log", models) as client:
        yield client
