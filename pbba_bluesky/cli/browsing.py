"""The commands on stored runs and offsets. Each gives whether it succeeded."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from pbba_bluesky.machines.tables import output_folder, write_table
from pbba_bluesky.records.progress import counted
from pbba_bluesky.records.storage.cache import copy_kept_outputs
from pbba_bluesky.records.storage.catalog import Catalog
from pbba_bluesky.records.storage.counting import resolved
from pbba_bluesky.records.storage.overview import overview
from pbba_bluesky.records.tables.layout import aligned
from pbba_bluesky.records.whole_files import replacing


def runs(arguments: Namespace) -> bool:
    catalog = Catalog(arguments.catalog)
    all_filed = catalog.rebuild() if arguments.rebuild else True
    rows = [overview(catalog, start) for start in counted(catalog.starts(), "Reading runs")]
    if arguments.json:
        print(json.dumps(rows, indent=1))
    elif rows:
        for row in rows:
            good, total = row["bpms_ok"], row.pop("bpms")
            row |= {"time": row["time"][:16], "bpms_ok": total and f"{good} of {total}"}
        header = ["BPMs ok" if name == "bpms_ok" else name for name in rows[0]]
        print(aligned(header, [list(row.values()) for row in rows]))
    else:
        print(f"There are no runs in {catalog}.")
    return all_filed


def report(arguments: Namespace) -> bool:
    catalog = Catalog(arguments.catalog)
    uid = catalog.uid_of(resolved(arguments.uid, catalog))
    folder = Path(arguments.out or Path("pbba-results", uid[:8]))
    if verdict := copy_kept_outputs(catalog, uid, folder):
        print(f"{verdict}\nRun {uid}")
    else:
        from pbba_bluesky.outputs import write_outputs
        from pbba_bluesky.records.analysis import analyse

        result = analyse(catalog.documents(uid))
        show_verdict(result)
        write_outputs(result, folder, catalog)
    print(f"Report: {folder.resolve() / 'report.html'}")
    return True


def compare(arguments: Namespace) -> bool:
    from pbba_bluesky.records import comparison
    from pbba_bluesky.records.report.comparison_page import by_size, comparison_page

    result = comparison.compare(
        arguments.first,
        arguments.second,
        catalog=arguments.catalog,
        definition=arguments.definition,
    )
    table = result.table()
    files = _write_pair("comparison", table, comparison_page(result), arguments.out)
    if arguments.json:
        names = dict(zip(("first", "second"), result.names))
        print(
            json.dumps(
                names | {"remarks": result.remarks, "bpms": json.loads(_json(table))}, indent=1
            )
        )
    else:
        print(f"{result}\n\n{_aligned(by_size(result))}\n{files}")
    return True


def history(arguments: Namespace) -> bool:
    from pbba_bluesky.machines.loader import machine_name
    from pbba_bluesky.records import history
    from pbba_bluesky.records.report.history_page import (
        history_page,
        history_remarks,
        history_size,
        latest_offsets,
    )

    name = machine_name(arguments.machine)
    table = history.history(name, arguments.bpms, catalog=arguments.catalog, live=arguments.live)
    times = {time: str(time) for time in table["time"].unique()}
    plain = table.round({name: 4 for name in table.columns if name.endswith("_um")}).assign(
        time=table["time"].map(times)
    )
    files = _write_pair("history", plain, history_page(table), arguments.out)
    summary = "\n".join([history_size(table), *history_remarks(table), "The latest:"])
    print(
        _json(plain)
        if arguments.json
        else f"{summary}\n\n{_aligned(latest_offsets(table))}\n{files}"
    )
    return True


def show_verdict(result: Any) -> None:
    from pbba_bluesky.records.report.verdict import verdict

    print("\n".join([*verdict(result), f"Run {result.uid}"]), flush=True)


def _aligned(table: Any) -> str:
    return aligned(list(table.columns), table.to_numpy(object).tolist(), 1)


def _json(table: Any) -> str:
    return str(table.to_json(orient="records"))


def _write_pair(name: str, table: Any, page: str, out: str | None) -> str:
    """Write a table and its page. Return the lines that say where they are."""
    folder = output_folder(out or "pbba-results").resolve()
    rows = zip(*(table[column].tolist() for column in table.columns))
    with replacing(folder / f"{name}.csv") as draft:
        write_table(draft, list(table.columns), rows)
    with replacing(folder / f"{name}.html") as draft:
        draft.write_text(page, "utf-8")
    return f"Table: {folder / f'{name}.csv'}\nPlot: {folder / f'{name}.html'}"
