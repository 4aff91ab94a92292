"""What the commands that give offsets print at their end."""

import json
from pathlib import Path

from pbba_bluesky.estimation.result import Result
from pbba_bluesky.outputs import catalog_option
from pbba_bluesky.records.report.verdict import next_steps
from pbba_bluesky.records.storage.catalog import Catalog


def show_report(result: Result, report: Path, catalog: str | None) -> None:
    """Print where the report is, and what to do next."""
    print(f"Report: {report}", flush=True)
    option = catalog_option(Catalog(catalog)) if catalog else ""
    for step in next_steps(result, str(report.with_name("offsets.csv")), option):
        print(f"{step.text}\n  {step.command}".rstrip())


def show_as_json(result: Result, report: Path) -> None:
    """Print the summary that lies beside a report, with the table of offsets."""
    summary = json.loads(report.with_name("summary.json").read_text())
    offsets = json.loads(result.table().to_json(orient="records"))
    print(json.dumps(summary | {"report": str(report), "offsets": offsets}, indent=1))
