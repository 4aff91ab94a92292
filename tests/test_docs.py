"""The manual's examples run, and its lists are complete."""

import inspect
import re
import shlex
import shutil
from importlib.resources import files

import nbformat
import pytest
import write_reference
from nbclient import NotebookClient
from support import PATIENCE_S, ROOT, small_ring, with_channels

import pbba_bluesky
from pbba_bluesky import devices, load_machine, plans
from pbba_bluesky.cli.parser import build_parser
from pbba_bluesky.machines.description import Limits, Moves, Timing
from pbba_bluesky.plans import align

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.S)


def commands(page):
    lines = [line.strip() for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pbba ")]


@pytest.mark.parametrize("page", ["methods.md"])
def test_python_examples_run(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
    assert namespace["session"].result().ok


def test_tutorial_runs_in_a_notebook(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    assert {page for page in PAGES if blocks(page, "python")} == {"methods.md", "tutorial.md"}
    cells = list(map(nbformat.v4.new_code_cell, [*blocks("tutorial.md", "python"), "rig"]))
    NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=PATIENCE_S).execute()
    shown = {cell.source.splitlines()[-1]: str(cell.outputs) for cell in cells}
    assert "55 of 55 BPMs ok" in shown['RE(align(rig), comment="my first run")']
    assert "image/png" in shown['RE(align(rig), comment="my first run")']
    assert "<td>BPM_02_1</td>" in shown["result()"]
    assert "97 quadrupoles" in shown["rig"]


@pytest.mark.parametrize("page", PAGES)
def test_no_block_moves_a_real_machine_twice_when_pasted_whole(page):
    for block in blocks(page, "sh"):
        lines = block.strip().splitlines()
        assert len(lines) == 1 or not re.search(r"--live|--undo|--yes|qserver", block), block


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_command_examples_run(page, pbba, tmp_path):
    shutil.copy(files("machine_data") / "soleil.m", tmp_path)
    for arguments in commands(page):
        if page in (
            "first-run.md",
            "channels.md",
            "old-scans.md",
        ):  # other tests do these steps, with a lab's files
            assert build_parser().parse_args(arguments).command == arguments[0]
        else:
            status, output = pbba(*arguments)
            assert status == 0, output


@pytest.mark.parametrize("table", blocks("channels.md", "csv"))
def test_worked_channel_tables_load(tmp_path, table):
    geometry = "line" if ",mover_" in table or ",energy," in table else "ring"
    path = with_channels(small_ring(tmp_path, geometry=geometry, multipoles=True), lambda _: table)
    (tmp_path / "qf.csv").write_text("hardware,strength\n0,0\n100,1.6\n200,2.8\n")
    assert sum(bool(c.where) for c in load_machine(path).channels) == len(table.splitlines()) - 1


def test_machine_file_example_shows_the_defaults(tmp_path):
    path = with_channels(small_ring(tmp_path))
    path.write_text(blocks("files.md", "toml")[0])
    machine = load_machine(path)
    assert (machine.limits, machine.timing, machine.moves) == (Limits(), Timing(), Moves())


def test_reference_is_that_of_the_docstrings_and_describes_every_parameter():
    assert PAGES["reference.md"].read_text() == write_reference.page()
    for thing in (getattr(m, name) for m in (pbba_bluesky, plans) for name in m.__all__):
        shared = align.__doc__ * ("`align`" in thing.__doc__) + "rig yes md"
        for name in inspect.signature(thing).parameters if inspect.isfunction(thing) else ():
            assert re.search(rf"\b{name}\b", thing.__doc__ + shared), (thing.__name__, name)


def test_reference_names_the_whole_public_api():
    text = PAGES["reference.md"].read_text()
    for module in (pbba_bluesky, plans, devices):
        for name in module.__all__:
            assert f"`{name}`" in text
            assert getattr(module, name).__doc__
    for command in re.findall(r"^    (\w+) ", build_parser().format_help(), re.M):
        assert f"`pbba {command}" in text


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
