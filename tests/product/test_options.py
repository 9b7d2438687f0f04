"""Every study option is documented and used."""

import ast
from functools import cache
from pathlib import Path

import pytest

from laminarflow.study.loading import nested_model
from laminarflow.study.schema import StudyFile
from laminarflow.study.template import options_reference

ROOT = Path(__file__).resolve().parents[2]


def options(model=StudyFile, prefix=""):
    for name, field in model.model_fields.items():
        if section := nested_model(field.annotation):
            yield from options(section, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", field


@cache
def names_read():
    """Attributes and string keys that the code reads, not counting the schema's declarations."""
    names = set()
    for folder in ("laminarflow", "interfaces", "workflows"):
        for path in set((ROOT / folder).rglob("*.py")) - set(ROOT.glob("laminarflow/simulate/*")):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                    names.add(node.attr)
                elif isinstance(node, ast.Constant) and (
                    path.parent.name != "study" or path.name == "loading.py"
                ):
                    names.add(node.value)
    return names


@pytest.mark.parametrize(("key", "field"), list(options()), ids=[key for key, _ in options()])
def test_an_option_is_documented_and_used(key, field):
    assert field.description and field.description.rstrip().endswith(".")
    section, _, name = key.rpartition(".")
    if section == "anatomy.mp2rage":  # read together with the sidecars, under the BIDS names
        name = name.title().replace("_", "")
    assert name in names_read()


def test_the_reference_page_is_current():
    assert (ROOT / "docs/study-file.md").read_text().endswith(options_reference()), "make reference"
