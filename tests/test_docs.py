"""The manual's examples run, its links lead somewhere, and its table of methods is the code's."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import daskrestore as dr
from daskrestore._api.catalogue import SOLVERS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# Runs a page's blocks from top to bottom; the Python ones share their names, as in one notebook.
READER = """
import re, subprocess, sys
if __name__ == "__main__":
    names = {"__name__": "__main__"}
    for language, block in re.findall(r"^```(python|sh)\\n(.*?)^```", open(sys.argv[1]).read(), re.M | re.S):
        if language == "python":
            exec(compile(block, sys.argv[1], "exec"), names)
        else:
            subprocess.run(["bash", "-euo", "pipefail", "-c", block], check=True)
"""


@pytest.mark.slow
@pages
def test_the_examples_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-c", READER, page],
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_docstrings_examples_run():
    import numpy as np

    runner = doctest.DocTestRunner()
    for name in set(dr.__all__) - {"__version__"}:
        for test in doctest.DocTestFinder().find(getattr(dr, name), name, extraglobs={"dr": dr, "np": np}):
            runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


@pages
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(#([^)]*))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_table_of_methods_is_current():
    bound = {"positive": "either; always with `l1`"}
    table = "".join(
        f"| `{m.name}` | {m.summary} | {', '.join(m.losses.split())} | {', '.join(m.priors)} "
        f"| {bound.get(m.bound, m.bound)} |\n"
        for m in SOLVERS.values()
    )
    assert table in (ROOT / "docs" / "methods.md").read_text(), f"docs/methods.md should hold:\n{table}"
