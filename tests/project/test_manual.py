"""The manual's examples run, its links lead somewhere, and it covers the interface."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dask_sketchy as sk
from dask_sketchy.cli import _COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples_run(page, tmp_path):
    """As in an interactive session, in a folder that has the checkout's cluster files."""
    (tmp_path / "cluster_configs").symlink_to(ROOT / "cluster_configs")
    code = "\n".join(EXAMPLE.findall(page.read_text()))
    command, env = [sys.executable, "-c", code], os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_api_page_names_every_function_and_command():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in (*sk.__all__, *_COMMANDS) if not re.search(rf"`(dask-sketchy )?{name}\b", text)] == []
