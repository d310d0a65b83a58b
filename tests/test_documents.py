"""The notebooks and the examples in the manual run, and its reference and links are whole."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import kronprec as kp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    exec(code, {})
    comments = re.findall(r"^print\(.*\)((?:  # .*|(?:\n# .*)+))$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == [" ".join(re.findall("# (.*)", each)) for each in comments]


@pytest.mark.examples
@pytest.mark.parametrize("name", ["deblurring", "approximate-svd", "composing", "beyond-blur", "priors", "terrain"])
def test_notebooks_run_and_draw(name):
    notebook = NotebookClient(nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [*kp.__all__, *kp.gallery.__all__, *kp.plots.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_links_name_a_heading_that_exists():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = [(page, *each) for page in PAGES for each in re.findall(r"\]\(([\w./-]*)#([^)]+)", page.read_text("utf-8"))]
    assert links
    assert [name for page, file, name in links if name not in anchors(page.parent / file if file else page)] == []
