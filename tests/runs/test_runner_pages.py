"""The examples and the table of options in the pages on problems, runs and saved files."""

import re
from pathlib import Path

import pytest
import torch

from sgdlib_torch.runner.settings import SETTING_NAMES

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["problems.md", "runner.md", "saved-files.md"])
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (DOCS / page).read_text(encoding="utf-8"), {}
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert len(blocks) == text.count("```python") > 0
    with torch.random.fork_rng():
        for number, block in enumerate(blocks, 1):
            exec(compile(block, f"<{page}, example {number}>", "exec"), names)


def test_the_table_has_every_option_and_no_other():
    table = (DOCS / "runner.md").read_text(encoding="utf-8").split("| Option |")[1].split("\n\n")[0]
    cells = " ".join(line.split("|")[1] for line in table.splitlines()[2:])
    assert set(re.findall(r"`(\w+)`", cells)) == SETTING_NAMES
