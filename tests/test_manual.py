"""The manual as MkDocs builds it, and the files that go with a release."""

import html.parser
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import yaml

import rhltl_agents
import rhltl_gym

ROOT = Path(__file__).parents[1]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.loaded, self.anchors = [], set()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.anchors.add(attributes.get("id"))
        if address := attributes.get("href" if tag == "link" else "src"):
            self.loaded.append(address)


@pytest.mark.release
def test_the_manual_builds_strictly_with_every_public_name_and_loads_nothing_from_elsewhere(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr

    pages = {path: Page(path) for path in tmp_path.rglob("*.html") if path.name != "404.html"}
    for path, page in pages.items():
        assert page.loaded
        assert [address for address in page.loaded if not (path.parent / address).is_file()] == [], path
    for sheet in tmp_path.rglob("*.css"):
        assert not re.search(r"@import|url\(['\"]?(https?:)?//", sheet.read_text("utf-8")), sheet
    for package in (rhltl_gym, rhltl_agents):
        anchors = pages[tmp_path / "reference" / f"{package.__name__}.html"].anchors
        assert {f"{package.__name__}.{name}" for name in package.__all__} <= anchors


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.release
def test_the_notebook_goes_from_a_map_to_a_trained_agent(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    nbformat.validate(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    shorter = {"%matplotlib inline": "", "steps=200_000": "steps=1", "episodes=100": "episodes=3"}
    for old, new in shorter.items():
        assert old in code
        code = code.replace(old, new)
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    assert names["progress"].steps > 0 and names["progress"].violations == 0
    assert len(names["results"].rows) == 4 and names["visits"] >= 3


def test_the_changelog_and_the_citation_name_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
    assert citation["version"] == newest == rhltl_gym.__version__
