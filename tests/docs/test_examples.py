"""Every example in the README, the manual and the docstrings runs.

A page's ``python`` and ``sh`` blocks run in order, in one empty folder and one namespace. A block
that cannot run has ``<!-- not run: REASON -->`` on the line before it. The ``pycon`` blocks of
the reference pages are copies of the docstrings' examples, which run as doctests.
"""

import doctest
import importlib
import json
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUN, SHOWN = {"python", "sh"}, {"text", "json", "yaml", "toml", "pycon"}


def examples(text):
    """The language, line number and code of each block that is to run."""
    lines, found = ["", *text.splitlines()], []
    for block in MarkdownIt().parse(text):
        if block.type == "fence" and not block.info.startswith("{"):
            line = block.map[0]
            assert block.info in RUN | SHOWN, f"Line {line + 1}: mark the block as {RUN | SHOWN}."
            if block.info in RUN and not re.fullmatch(r"<!-- not run: .+ -->", lines[line].strip()):
                found.append((block.info, line + 1, block.content))
    return found


def run(name, text, folder):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    return subprocess.run(
        [sys.executable, Path(__file__).with_name("run_examples.py")],
        input=json.dumps([name, examples(text)]),
        cwd=folder,
        env={**os.environ, "PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```[a-z]", page.read_text(encoding="utf-8"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_of_a_page_run(page, tmp_path):
    outcome = run(str(page), page.read_text(encoding="utf-8"), tmp_path)
    assert outcome.returncode == 0, outcome.stdout


@pytest.mark.parametrize("block", ["```python\n1 / 0\n```", "```sh\nfalse\ntrue\n```"])
def test_a_broken_example_fails_unless_it_is_excused(block, tmp_path):
    assert run("page", f"Text\n\n{block}", tmp_path).returncode != 0
    assert run("page", f"<!-- not run: it is broken -->\n{block}", tmp_path).returncode == 0


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")
        for path in sorted((ROOT / "src").rglob("*.py"))
        if ">>> " in path.read_text(encoding="utf-8")
    ],
)
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(module), verbose=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    linked = {ROOT / link for link in re.findall(r"\]\((docs/[^)#]+\.md)", readme)}
    assert linked == set(PAGES) - {ROOT / "README.md", ROOT / "docs" / "index.md"}
