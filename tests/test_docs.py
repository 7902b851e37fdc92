"""Runs the manual's examples, and checks it against the command."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    code = [text for kind, text in blocks if kind == "python"]
    commands = [
        line
        for kind, text in blocks
        if kind == "sh"
        for line in re.findall(r"(?:^|bin/)unmix (.*)", text, re.MULTILINE)
    ]
    return code, commands


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, command, samples, tmp_path):
    shutil.copytree(samples, tmp_path / "data_samples")
    (code, commands), names = examples(page), {}
    for text in code:
        exec(text, names)
    for line in commands:
        status, _, err = command(*shlex.split(line))
        assert status == 0 and "warning" not in err, err


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_help_and_manual_list_the_same_options(command):
    manual, helped = (
        set(re.findall(r"--[a-z]{2}[a-z-]*[a-z]", text))
        for text in ((ROOT / "docs/options.md").read_text(encoding="utf-8"), command("--help")[1])
    )
    assert helped - {"--help", "--version"} == manual
