"""What `init` only assumed: in files of earlier releases, in rehearsals, and of the lattice."""

import json

import pytest
from support import ROOT, with_rows

from pbba_bluesky import InputError, load_machine
from pbba_bluesky.machines.assumed_scales import require_confirmed_scales


def with_assumed(ring, text):
    return with_rows(ring, lambda rows: rows[0].update(assumed=text))


@pytest.mark.parametrize("text", ["scale", "checked", "0"])
def test_only_an_empty_cell_confirms(ring, text):
    channels = load_machine(with_assumed(ring, text)).channels
    with pytest.raises(
        InputError, match=rf"channels.csv .*: HC1 as hcorrector \(line 2: {text}\)\."
    ):
        require_confirmed_scales(channels)
    require_confirmed_scales(channels[1:])


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/stored").iterdir()), ids=lambda p: p.name)
def test_tables_of_earlier_releases_need_no_confirming(folder):
    assert {channel.assumed for channel in load_machine(folder / "machine.toml").channels} == {()}


def test_runs_record_the_machine_without_the_marks(ring):
    recorded = json.loads(load_machine(with_assumed(ring, "scale")).to_json())
    assert not any("assumed" in channel for channel in recorded["channels"])


def test_rehearsal_needs_no_confirming(pbba, ring, monkeypatch):
    monkeypatch.setattr("pbba_bluesky.cli.serving.serve", lambda *_: None)
    assert pbba("ioc", with_assumed(ring, "scale"), "--model", "linear")[0] == 0
    assert {channel.assumed for channel in load_machine("pbba-ioc/machine.toml").channels} == {()}


def test_lattice_that_misses_its_files_own_length_marks_every_row(
    pbba, ring, tmp_path, monkeypatch
):
    from pbba_bluesky import scaffold

    def read_with_length(*arguments, read=scaffold.read_lattice, **options):
        found = read(*arguments, **options)
        found.length = 50.0
        return found

    monkeypatch.setattr(scaffold, "read_lattice", read_with_length)
    fill = ["--fill", "bpm_?", "readback_pv={element}:{plane}", "scale=1e-3"]
    assert pbba("init", "lattice.csv", "--energy-gev", 1, *fill)[0] == 0
    assert "states a length of 50.000 m" in (tmp_path / "machine.toml").read_text()
    _, *rows = (tmp_path / "channels.csv").read_text().splitlines()
    assert {row.rpartition(",")[2] for row in rows} == {"lattice"}
    with pytest.raises(InputError, match=r"BPM1 as bpm_x \(line \d+: lattice\)"):
        require_confirmed_scales(load_machine("machine.toml").channels)
