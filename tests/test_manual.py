"""Run the examples, and the code in the README and the docs."""

import doctest
import re
import runpy

import pytest

import epgcontrol as epg
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if path.name != "setting.py"]


def blocks_of(page):
    return re.findall(r"^```(\S*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def without_residue(text):
    """A number such as 5e-17 in a report is rounding, and differs between machines."""
    return re.sub(r"-?[\d.]+e-(1[3-9]|[23]\d)\b", "0", text).split()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda p: p.name)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    printed = None
    for language, text in blocks_of(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "text":
            assert without_residue(printed) == without_residue(text)
        else:
            # .ci/run runs the README's shell commands, and Sphinx the directives.
            assert language.startswith("{") or (language, page.name) == ("sh", "README.md")


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_draws_figures_that_the_gallery_shows(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(example.parent)
    runpy.run_path(str(example), run_name="__main__")
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    figures = list(tmp_path.glob("*.png"))
    assert figures
    assert all(f"(figures/{figure.name})" in gallery for figure in figures)
    if example.name in ("paper.py", "neighbours.py"):
        shown = (ROOT / "docs/theory.md").read_text("utf-8").replace("\n    ", "\n")
        assert capsys.readouterr().out in shown


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^- `(\w+)`: \S", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(epg.__all__)
    assert all(getattr(epg, name).__doc__ for name in listed)


@pytest.mark.parametrize("name", epg.__all__)
def test_a_docstring_has_an_example_that_runs(name):
    """None of these may be marked slow: through them, the quick tests touch every public name."""
    example = doctest.DocTestParser().get_doctest(getattr(epg, name).__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried
    assert not failed
