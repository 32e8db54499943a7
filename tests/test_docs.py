import re
import tomllib
from pathlib import Path

import pytest

from tauprobe.config.loading import load
from tauprobe.config.schema import ComparisonStudy, Study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).strip().lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_no_advice_installs_tauprobe_by_name():
    """That name on PyPI is another project's, so every install is from a clone."""
    folders = "client", "service", "classifiers", "examples", "benchmarks"
    sources = [
        path
        for name in folders
        for kind in ("py", "toml", "jinja")
        for path in (ROOT / name).rglob(f"*.{kind}")
    ]
    by_name = re.compile(r"tauprobe\[\w|pip install (-\S+ )*['\"]?tauprobe")
    assert [path for path in (*PAGES, *sources) if by_name.search(path.read_text("utf-8"))] == []


@pytest.mark.parametrize("name", ["study.md", "survey.md"])
def test_the_study_that_opens_a_page_loads(name):
    block = re.search(r"```toml\n(.*?)```", (ROOT / "docs" / name).read_text("utf-8"), re.DOTALL)[1]
    assert load(tomllib.loads(block)).model.parameters


def test_the_example_studies_load():
    studies = [path for path in (ROOT / "examples").rglob("*.toml") if path.name != "model.toml"]
    assert len(studies) > 5
    for path in studies:
        schema = ComparisonStudy if "[compare]" in path.read_text("utf-8") else Study
        assert load(path, schema=schema).model.parameters
