"""The manual's first examples run, its links lead somewhere, and the public names exist."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import sfstream

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/receiver.md"])
def test_the_python_example_receives_the_shipped_packet(page):
    code = re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[1]
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.count("payload=b'hello', verified=True") == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", sfstream.__all__)
def test_public_names_resolve(name):
    assert getattr(sfstream, name).__name__ == name
