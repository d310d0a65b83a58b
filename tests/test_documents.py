"""The examples in the manual run, and its reference and links are whole. `make docs` runs the notebooks."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import kronprec as kp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
#: Each name in the reference, "()" if users only get it from a call, and its public members.
LISTED = re.findall(
    r"auto\w+:: kronprec\.([\w.]+)(\(\))?\n(?: +:members: (.*))?", (ROOT / "docs" / "reference.md").read_text("utf-8")
)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    for library in re.findall(r"^import (torch|jax)$", code, re.MULTILINE):
        pytest.importorskip(
            library, reason=f"{library} is not installed; `make test-arrays` installs it, and runs this"
        )
    exec(code, {})
    comments = re.findall(r"^print\(.*\)((?:  # .*|(?:\n# .*)+))$", code, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == [" ".join(re.findall("# (.*)", each)) for each in comments]


def test_the_reference_covers_every_public_name():
    names = {name for name in kp.__all__ if name not in ("gallery", "plots")}
    names |= {f"gallery.{name}" for name in kp.gallery.__all__ if not name.isupper()}
    names |= {f"plots.{name}" for name in kp.plots.__all__}
    assert names - {name for name, _, _ in LISTED} == set()


def described(docstring):
    """Return the names that have a description under a numpydoc docstring's Parameters."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.DOTALL | re.MULTILINE)
    entries = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n    \S", section[1] if section else "", re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize(("name", "returned", "members"), LISTED, ids=[name for name, _, _ in LISTED])
def test_every_public_argument_is_described(name, returned, members):
    public = pkgutil.resolve_name(f"kronprec.{name}")
    calls = [getattr(public, member) for member in members.split(", ") if member]
    assert all(inspect.getdoc(each) for each in [public, *calls])
    if inspect.isfunction(public):
        assert "\nReturns\n" in inspect.getdoc(public)
        assert ">>>" in public.__doc__
        calls.append(public)
    checked = [(call, call) for call in calls if inspect.isfunction(call)]
    if inspect.isclass(public) and not returned and not issubclass(public, Warning):
        assert ">>>" in public.__doc__
        checked.append((public.__init__, public))
    for call, documented in checked:
        assert set(inspect.signature(call).parameters) - {"self"} == described(inspect.getdoc(documented)), call


def test_the_readme_lists_every_page_and_notebook():
    readme = (ROOT / "README.md").read_text("utf-8")
    paths = [path.relative_to(ROOT).as_posix() for path in [*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")]]
    assert [path for path in paths if f"]({path}) |" not in readme] == []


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
