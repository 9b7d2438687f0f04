"""The manual's commands, study files and links work."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from laminarflow import __version__, api, workflows
from laminarflow.cli.main import COMMANDS, build_parser
from laminarflow.io.derivatives.publication import NOT_BIDS
from laminarflow.study.loading import load_study
from laminarflow.study.schema import FORMAT_VERSION, SHARED_DEFAULTS, section_of

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, languages):
    return re.findall(rf"(?ms)^```(?:{languages})\n(.*?)^```", page.read_text())


@each_page
def test_commands_use_flags_that_exist(page):
    lines = "".join(blocks(page, "sh|bash|console")).replace("\\\n", " ").splitlines()
    for words in (shlex.split(line.partition(" > ")[0], comments=True) for line in lines):
        if words and Path(words[0]).name == "laminarflow":
            command = words[1] if words[1] in COMMANDS else None
            assert build_parser(command).parse_args(words[2 if command else 1 :]).run


@each_page
@pytest.mark.filterwarnings("ignore::laminarflow.errors.LaminarflowWarning")
def test_study_files_load(page):
    for content in map(tomllib.loads, blocks(page, "toml")):
        # Copied without its version, a whole study file would get the first release's defaults.
        assert "study" not in content or content["format_version"] == FORMAT_VERSION
        named = [name for name in SHARED_DEFAULTS if section_of(name) in content]
        assert load_study({"study": named or "profile", **content}).study


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_manual_lists_every_page_command_name_and_exception():
    def missing(page, names):
        return [name for name in names if name not in (ROOT / page).read_text()]

    assert missing("README.md", [f"(docs/{page.name})" for page in PAGES[1:]]) == []
    assert missing("docs/commands.md", [f"`laminarflow {name} " for name in COMMANDS]) == []
    assert missing("docs/python-api.md", [f"`{name}" for name in api.__all__]) == []
    scripting = missing("docs/composing.md", [f"`{name}`" for name in workflows.__all__])
    assert missing("docs/python-api.md", scripting) == []
    ignored = [re.findall(r"[a-z]+", pattern)[-1] for pattern in NOT_BIDS if pattern != "*.html"]
    assert missing("docs/outputs.md", [f"`{name}`" for name in ignored]) == []
    assert missing("CITATION.cff", [f"version: {__version__}\n"]) == []


@pytest.mark.slow
def test_the_tutorials_run_on_the_demo(tmp_path):
    demo = re.search(r"(?m)^demo:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text())[1]
    names = "your-data.md", "commands.md", "python-api.md", "composing.md"
    pages = [ROOT / "docs" / name for name in names]
    script = "".join([f"{demo}\n", *(block for page in pages for block in blocks(page, "sh"))])
    (tmp_path / "tutorial.py").write_text("\n".join(x for p in pages for x in blocks(p, "python")))
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for command in (["bash", "-ec", script], [sys.executable, "tutorial.py"]):
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    for name in ("demo/truth.png", "results/group.html", "depths.tsv", "layers/depth.nii.gz"):
        assert (tmp_path / name).is_file()


@each_page
def test_the_tests_and_scripts_that_a_page_names_exist(page):
    named = re.findall(r"(?<![\w/])(?:tests|scripts)/[\w/*-]+(?:\.\w+)?", page.read_text())
    assert [name for name in named if not any(ROOT.glob(name.rstrip("/")))] == []
