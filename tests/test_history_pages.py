"""The pages of `history` and `compare`, and the report's figures, in a real browser."""

import re
from pathlib import Path

import numpy as np
import pandas
from playwright.sync_api import expect
from support import run, simulated

from pbba_bluesky import Fault, compare, history
from pbba_bluesky.plans import align
from pbba_bluesky.records.report.comparison_page import comparison_page
from pbba_bluesky.records.report.history_page import history_page, latest_offsets, sectors_of


def long_history(sectors=32, runs=200):
    """Fortnightly runs with 2 µm of noise. One BPM steps, one drifts, and one is measured once."""
    bpms = [f"C{sector:02d}-BPM{i}" for sector in range(1, sectors + 1) for i in range(1, 11)]
    number, place = (grid.ravel() for grid in np.indices((runs, len(bpms))))
    rng = np.random.default_rng(0)
    x, y = rng.normal(0, 300, (2, len(bpms)))[:, place] + rng.normal(0, 2, (2, len(place)))
    times = pandas.Timestamp("2019-01-01", tz="UTC") + pandas.to_timedelta(14 * number, "D")
    table = pandas.DataFrame({"time": times, "machine": "big", "bpm": np.take(bpms, place)})
    table = table.assign(
        magnet="Q",
        x_um=x + 80 * (table["bpm"] == "C02-BPM3") * (number >= runs / 2),
        y_um=y + 40 * (table["bpm"] == "C03-BPM1") * number / runs,
        uid=[f"{each:08d}" for each in number],
        comment=[f"</script>shift {each}" for each in number],
        remark="",
        **dict.fromkeys(("x_err_um", "y_err_um"), 2.0),
        **dict.fromkeys(("x_shift_um", "y_shift_um"), 0.0),
    )
    return table[(table["bpm"] != "C01-BPM5") | (number == 3)].reset_index(drop=True)


def opened(page, html):
    Path("page.html").write_text(html)
    page.goto(Path("page.html").absolute().as_uri())


def test_one_bpm_among_hundreds_can_be_followed(page):
    table = long_history()
    opened(page, history_page(table))
    names = page.locator("#ranking td:first-child")
    assert names.all_inner_texts()[:2] == ["C02-BPM3", "C03-BPM1"]
    expect(page.locator("#chosen")).to_contain_text(re.compile("320 of 320 BPMs.*explain: 2"))

    page.locator("#sector").select_option("C01")
    assert (names.count(), page.locator("#trends svg").count()) == (10, 20)
    once = page.locator("#ranking tr", has_text="C01-BPM5").locator("td").all_inner_texts()
    assert (once[1:3], once[-2]) == (["", ""], "1")

    page.get_by_role("button", name="Show all").click()
    page.locator("#ranking").get_by_role("button", name="C02-BPM3", exact=True).click()
    page.locator("#from").fill("2019-01-15")
    page.locator("#to").fill("2019-02-12")
    expect(page.locator("#chosen")).to_contain_text(re.compile("1 of 320 BPMs, in 3 of.*: 0"))
    value = table.query("bpm == 'C02-BPM3'")["x_um"].round(2).iloc[2]
    row = page.locator("#values tbody tr").nth(1).inner_text()
    assert re.search(rf"2019-01-29.*{value:.1f}\s+2\.0.*</script>shift 2", row, re.S)
    page.locator("#trends circle").nth(1).hover()
    assert page.locator("#tip").inner_text() == (
        f"C02-BPM3, 2019-01-29 00:00: {value:.1f} ± 2.0 µm\n</script>shift 2"
    )
    changes = latest_offsets(table).set_index("bpm")["x_change_um"]
    assert changes[changes.isna()].index.tolist() == ["C01-BPM5"]


def test_names_without_sectors_give_stretches_of_the_machine():
    sectors = sectors_of([f"BPM{i}" for i in range(1, 13)])
    assert list(sectors) == ["BPM1 to BPM6", "BPM7 to BPM12"]


def test_comparison_and_report_say_what_they_show(ring, page):
    session = simulated(ring, catalog=None)
    first = run(session, align, md={"comment": "before"})
    table = session.report(out="first").with_name("offsets.csv")
    session.simulation.beam.imperfections.bpm_offsets[0, 8] += 60e-6
    session.simulation.inject(Fault("unpowered", "QD4"))
    second = run(session, align, md={"comment": "after"})
    assert history("small", "BPM1", live=False)["comment"].tolist() == ["before", "after"]
    assert re.search(r'First: .*\d UTC, "before"', str(compare(table, second)))

    opened(page, comparison_page(compare(first, second)))
    assert page.locator("tbody td").first.inner_text() == "BPM9"
    assert re.search(r'UTC, "before".*UTC, "after"', page.locator(".headline").inner_text(), re.S)
    expect(page.locator(".legend").first).to_contain_text("put on the first's orbit")

    opened(page, session.report(out="second").read_text())
    assert all(page.locator(".legend").all_inner_texts())
    expect(page.locator(".headline")).to_contain_text("Beam current 200 mA")
    lines = page.locator("svg[aria-label^='Induced'] polyline").evaluate_all(
        "lines => lines.map(line => [line.dataset.tip, line.parentNode.getAttribute('color')])"
    )
    assert len(set(map(tuple, lines))) == len(dict(lines)) == len(second.design.groups)
    expect(page.locator("dl").last).to_contain_text(re.compile("offsets 400 µm.*QD4: unpowered"))
    page.get_by_role("searchbox").fill("qd1")
    page.emulate_media(media="print")
    expect(page.get_by_text('only the 2 of 12 rows that fit "qd1"')).to_be_visible()
