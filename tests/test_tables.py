"""Files as people save them, the mistakes in them, and the files that are exported."""

import csv
import io
import re
from dataclasses import replace
from pathlib import Path

import openpyxl
import pytest
from scipy.io import loadmat
from support import HEAD, small_ring, with_channels, with_rows

from pbba_bluesky import InputError, compare, load_machine
from pbba_bluesky.machines import tables
from pbba_bluesky.machines.lattice import Lattice
from pbba_bluesky.machines.tables import read_table


def described(path):
    machine = load_machine(path)
    channels = [vars(channel) | {"where": ""} for channel in machine.channels]
    return machine.lattice.elements, channels, machine.limits


def rewritten(text, delimiter=",", change=lambda rows: rows):
    rows = list(csv.reader(io.StringIO(text)))
    rows = [row + [""] * (len(rows[0]) - len(row)) for row in rows]
    output = io.StringIO()
    csv.writer(output, delimiter=delimiter).writerows(change(rows))
    return output.getvalue().encode()


def workbook(text):
    book, output = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in csv.reader(io.StringIO(text)):
        sheet.append([float(c) if c[:1].isdigit() or c[:1] == "-" else c for c in row])
    book.save(output)
    return output.getvalue()


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("Réglages µ\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: rewritten(text, ";").replace(b".", b","),
    "tabs": lambda text: rewritten(text, "\t"),
    "title and gaps": lambda text: ("My ring; v2\n\n" + text.replace("\n", "\n,,\n\n")).encode(),
    "spaces": lambda text: text.replace(",", " , ").encode(),
    "case": lambda text: rewritten(text, change=lambda r: [[c.upper() for c in r[0]], *r[1:]]),
    "order and extras": lambda text: rewritten(text, change=lambda r: [["x", *c[::-1]] for c in r]),
    "xlsx": workbook,
}


@pytest.mark.parametrize("name", ["lattice.csv", "channels.csv"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_table_reads_the_same_however_it_is_saved(ring, name, form):
    clean, table = described(with_channels(ring)), ring.with_name(name)
    table.write_bytes(SAVED_AS[form](table.read_text()))
    assert described(ring) == clean


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_machine_file_reads_the_same_however_it_is_saved(ring, encoding):
    clean = described(ring)
    text = "# réglé\n" + ring.read_text().replace("geometry", "Geometry").replace("ring", "Ring")
    ring.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert described(ring) == clean


QF1 = "QF1,quadrupole,0.3,1.32"
MISTAKES = [
    ("small.toml", "energy_gev", "energy", r"small.toml, line 4: .*Did you mean energy_gev"),
    ("small.toml", "1.0", "nan", r"line 4: energy_gev is nan"),
    ("small.toml", "1.0", "1,0", r"line 4"),
    ("small.toml", '"ring"', '"circle"', r"line 3: .*ring or line"),
    ("small.toml", "lattice.csv", "gone.csv", r"line 5: .*gone.csv does not exist"),
    ("small.toml", HEAD, HEAD + "max_tune_shift = 0.1", r"line 6: .*belongs under \[limits\]"),
    ("small.toml", HEAD, HEAD + "[limits]\nmax_modulation = 4", r"line 7: .*0.04 means 4 %"),
    ("small.toml", HEAD, HEAD + '[elements]\nbpms = ["PBM1"]', r"line 7: .*matches no element"),
    ("small.toml", HEAD, HEAD + '[elements]\ndisabled = "VC*"', r"no vertical correctors"),
    ("small.toml", HEAD, HEAD + '[elements]\ndisabled = "BPM*"', r"no BPMs"),
    (
        "lattice.csv",
        QF1,
        "QF1,quadrupol,0.3,1.32",
        r"lattice.csv, line 5: .*Did you mean quadrupole",
    ),
    ("lattice.csv", QF1, "QF1,quadrupole,0.3,NaN", r"line 5: k1_per_m2 is empty"),
    ("lattice.csv", QF1, "QF1,quadrupole,0.3,", r"line 5: k1_per_m2 is empty"),
    ("lattice.csv", QF1, 'QF1,quadrupole,0.3,"1,320"', r"line 5: .*decimals or thousands"),
    ("lattice.csv", QF1, "QF1,quadrupole,0.3,40", r"lattice is unstable"),
    ("lattice.csv", "QF3,", "QF1,", r"QF1 is a duplicate of .*line 5"),
    ("lattice.csv", "length_m", "lenght_m", r"lacks length_m. Is it misspelt as lenght_m"),
    ("lattice.csv", "k3_per_m4", "k3_per_m", r"line 1: column k3_per_m is unknown. Did you mean"),
    ("channels.csv", "HC1:SP", "HC1 SP", r"line 2: .*no spaces"),
    ("channels.csv", "QF3,", "QF33,", r"line \d+: QF33 is not in the lattice. Did you mean QF3"),
    ("channels.csv", "HC2,", "HC1,", r"line 7: HC1 as hcorrector is a duplicate"),
    ("channels.csv", "2:HC2:SP", "1:HC1:SP", r"line 7: .*HC1:SP is a duplicate"),
    ("channels.csv", "-100.0,100.0", "100.0,-100.0", r"line 2: HC1 has low 100, not below high"),
    ("channels.csv", "5e-05", "0", r"line 2: the scale of HC1 is 0"),
    ("channels.csv", "0.002,,", "0,002,,1", r"line 2: 12 values stand under 11 columns"),
]


@pytest.mark.parametrize(("name", "old", "new", "message"), MISTAKES)
def test_mistake_gets_one_message_and_status_2(ring, pbba, name, old, new, message):
    path = with_channels(ring).with_name(name)
    path.write_text(path.read_text().replace(old, new, 1))
    before = sorted(ring.parent.rglob("*"))
    status, output = pbba("align", ring)
    assert status == 2
    assert output.count("\n") == 1
    assert re.search(message, output)
    assert sorted(ring.parent.rglob("*")) == before


def test_name_in_an_unknown_code_page_is_not_guessed(ring):
    table = ring.with_name("lattice.csv")
    table.write_bytes(table.read_text().replace("QF1,", "QÄ1,").encode("cp1252"))
    with pytest.raises(InputError, match=r"line 5: .*Save the file as UTF-8"):
        load_machine(ring)


def test_size_limits(tmp_path):
    path = small_ring(tmp_path)
    (tmp_path / "lattice.csv").write_text("D,drift,1,0\n" * (tables.MAX_ROWS + 1))
    with pytest.raises(InputError, match="more than 200000 rows"):
        load_machine(path)
    path.write_text("#" * 1_000_001)
    with pytest.raises(InputError, match="limit is 1 MB"):
        load_machine(path)


@pytest.mark.parametrize(("second", "count"), [("-,-", 2), ("[A],1/m", 2), ("1,1", 3)])
def test_row_of_units_is_told_from_a_row_of_ones(tmp_path, second, count):
    (tmp_path / "t.csv").write_text(f"hardware,strength\n{second}\n2,3\n4,5\n")
    assert len(read_table(tmp_path / "t.csv", ["hardware"]).rows) == count


def offsets_table(source="live"):
    rows = (f"BPM{i},{200 + i},-200,10,0,{source}" for i in range(1, 13))
    Path("t.csv").write_text("\n".join(["bpm,x_um,y_um,x_setting_um,y_setting_um,source", *rows]))
    return "t.csv"


def with_bpm_cells(ring, **cells):
    """Give the ring a channel table whose offsets are in nm and added, and these other cells."""

    def edit(rows):
        for row in (row for row in rows if row["offset_pv"]):
            row["offset_scale"] = -1e-9
            row.update({column: cell.format(**row) for column, cell in cells.items()})

    return with_rows(ring, edit)


def test_exports_are_in_hardware_units_with_the_labs_sign(pbba, ring):
    import tfs

    command = ["export", with_bpm_cells(ring), offsets_table(), "--format"]
    assert pbba(*command, "caput", "sdds", "tfs")[0] == 0
    assert "caput SIM:BPM_X:3:BPM3:OFFSET -213000\n" in Path("offsets.caput").read_text()
    assert tfs.read("offsets.tfs").query("NAME == 'BPM3'")["VALUE"].tolist() == [-213000, 200000]
    assert '\n24\n"BPM1" "x"' in Path("offsets.sdds").read_text()


def test_export_for_the_middle_layer_guesses_no_device(pbba, ring):
    status, output = pbba("export", with_bpm_cells(ring), offsets_table(), "--format", "mat")
    assert (status, "channel2dev(char(BPMx.ChannelNames))" in output) == (0, True)
    family = loadmat("offsets.mat", simplify_cells=True)["BPMx"]
    assert "DeviceList" not in family
    # The Middle Layer's Offset is the reading on the centre, in the reading's unit: mm.
    assert family["Data"][2] == pytest.approx(0.203)
    assert family["ChannelNames"][2] == "SIM:BPM_X:3:BPM3:POS"
    assert abs(compare("t.csv", "offsets.mat").difference).max() < 1e-12


@pytest.mark.parametrize(
    ("source", "cells", "formats", "message"),
    [
        *(
            ("simulation", {}, name, "from a simulation")
            for name in ("mat", "caput", "sdds", "tfs")
        ),
        ("live", {"assumed": "scale"}, "mat", "only assumed"),
    ],
)
def test_export_that_could_do_harm_writes_nothing(pbba, ring, source, cells, formats, message):
    machine, table = with_bpm_cells(ring, **cells), offsets_table(source)
    status, output = pbba("export", machine, table, "--out", "out", "--format", *formats.split())
    assert (status, message in output, Path("out").exists()) == (2, True, False)


def test_export_needs_a_format(pbba, ring, capsys):
    with pytest.raises(SystemExit, match="2"):
        pbba("export", ring, offsets_table())
    assert "required: --format" in capsys.readouterr().err


def test_machine_without_channels_exports_only_for_its_simulated_pvs(pbba, ring):
    assert pbba("export", ring, offsets_table("simulation"), "--format", "caput")[0] == 0
    assert Path("offsets.caput").read_text().count("\ncaput SIM:") == 24
    status, output = pbba("export", ring, offsets_table(), "--format", "mat", "--out", "out")
    assert (status, "neither devices nor PVs" in output) == (2, True)


def test_unstable_machine_that_was_built_in_python_is_refused(tmp_path):
    machine = load_machine(small_ring(tmp_path))
    only_focusing = Lattice(replace(each, k1=abs(each.k1)) for each in machine.lattice.elements)
    with pytest.raises(InputError, match="lattice is unstable in y"):
        load_machine(replace(machine, lattice=only_focusing))
