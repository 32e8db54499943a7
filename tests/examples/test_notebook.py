"""examples/notebook.ipynb, run in a real kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples/notebook.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_it_is_stored_without_outputs():
    nbformat.validate(notebook := nbformat.read(NOTEBOOK, as_version=4))
    assert {(len(cell.outputs), cell.execution_count) for cell in code_cells(notebook)} == {(0, None)}


@pytest.mark.slow
def test_it_runs_and_shows_tables_and_figures(tmp_path, monkeypatch):
    for name in "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR":
        monkeypatch.setenv(name, str(tmp_path / "settings"))
    monkeypatch.delenv("TAUPROBE_DATA", raising=False)
    (folder := tmp_path / "work").mkdir()
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()

    cells = code_cells(notebook)
    assert [one.text for cell in cells for one in cell.outputs if one.get("name") == "stderr"] == []
    for cell in cells:
        kinds = [kind for one in cell.outputs for kind in one.get("data", ())]
        assert kinds.count("image/png") == (".plot(" in cell.source), cell.source
        assert "image/png" in kinds or "text/html" in kinds or "print(" in cell.source, cell.source
    shown = cells[0].outputs[0].data["text/plain"]
    value, error = map(float, re.search(r"w0 = (\S+) ± (\S+)", shown).groups())
    assert abs(value + 1) < 3 * error < 1
    assert "Reliable" in shown
    assert list(folder.iterdir()) == []
