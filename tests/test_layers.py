"""A folder imports only from those above it in docs/architecture.md."""

import ast
import re
import tomllib

import pytest
from support import ROOT

FOLDERS = [
    "machines",
    "optics",
    "planning",
    "estimation",
    "simulation",
    "records",
    "devices",
    "plans",
]


@pytest.mark.parametrize("folder", FOLDERS)
def test_folder_knows_only_those_above_it(folder):
    allowed = {"arrays", "exceptions", "parallel", "raw_readings"}
    allowed |= {*FOLDERS[: FOLDERS.index(folder) + 1]}
    if folder in ("devices", "plans"):
        allowed.remove("simulation")
    if folder == "devices":
        allowed -= {"estimation", "records"}
    home = ROOT / folder if folder in ("devices", "plans") else ROOT / "pbba_bluesky" / folder
    text = "".join(path.read_text() for path in home.rglob("*.py"))
    assert text
    assert set(re.findall(r"(?:from|import) pbba_bluesky\.(\w+)", text)) <= allowed


def test_only_a_run_itself_assigns_its_attributes():
    assignments = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (ROOT / "plans").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(getattr(node, "ctx", None), ast.Store)
        and re.match(r"run[.\[]", ast.unparse(node))
    ]
    assert not assignments


def test_an_installed_copy_has_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    files = (
        path for top in ("pbba_bluesky", "devices", "plans") for path in (ROOT / top).rglob("*.py")
    )
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in files}
    assert folders == {
        name if name in folders else name.removeprefix("pbba_bluesky.") for name in listed
    }
