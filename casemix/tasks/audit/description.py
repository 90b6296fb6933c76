"""Describe a run in words: its inputs, software and stages."""

import re
from collections.abc import Iterator

from casemix.common.errors import InputError, count
from casemix.methods.monitoring.signals import BETTER, EARLIER, NEW, WITHDRAWN, WORSE
from casemix.store.database import Database
from casemix.store.formats import release_of
from casemix.store.runs import REPORT, RunFolder


def one_line(run: RunFolder) -> str:
    try:
        manifest = run.manifest
    except InputError as error:
        return f"{run.id}  {error}"
    repeats = f"  (rerun of {manifest['rerun_of']['run_id']})" if manifest["rerun_of"] else ""
    period, title = manifest["period"] or "-", manifest["study"]["title"]
    return f"{run.id}  {manifest['created']}  {period:<4}  {title}{repeats}"


def describe(run: RunFolder) -> list[str]:
    manifest = run.manifest
    lines = [manifest["study"]["title"], *(f"{name}: {value}" for name, value in run.facts.items())]
    lines += [
        f"Made: {manifest['created']} by {manifest['user']} on {manifest['host']}",
        f"Software: casemix {release_of(manifest)}, Python {manifest['platform']['python']}, "
        f"solver {manifest['solver']}, seed {manifest['seed']}",
        "Inputs:",
    ]
    lines += [
        f"  {each['role']}: {each['path']}, {rows_read(each)}, SHA-256 {each['sha256']}"
        for each in manifest["inputs"]
    ]
    lines.append("Stages:")
    for stage in manifest["stages"]:
        origin = f"  copied from {stage['reused_from']}" if stage["reused_from"] else ""
        lines.append(f"  {stage['name']:<20} {stage['seconds']:7.1f} s{origin}")
    return lines


def rows_read(entry: dict) -> str:
    return count(int(entry["rows"] or 0), "row")


def markdown_summary(run: RunFolder) -> str:
    """For Prefect, which more people can read than may see results: totals, and no provider or note."""
    facts = {**run.facts, "Report": str(run.folder / REPORT)}
    lines = [f"# {_plain(run.manifest['study']['title'])}", ""]
    lines += [f"- {name}: {_plain(value)}" for name, value in facts.items()]
    with run.open() as database:
        lines += _bands(database) if run.manifest["study"].get("totals") else _outcomes(database)
        lines += _signals(database)
        warnings = database.read("notes", warning=True)["text"].nunique()
    return "\n".join([*lines, "", f"The report has {count(warnings, 'warning')}."])


def _outcomes(database: Database) -> Iterator[str]:
    yield from ("", "| Outcome | Patients | Providers | Flagged |", "|---|--:|--:|--:|")
    outcomes = database.read("outcomes")
    for outcome in outcomes[~outcomes["outcome"].isin(database.read("unanalysed")["outcome"])].to_dict(
        "records"
    ):
        last = database.read("cohort_flow", outcome=outcome["outcome"]).iloc[-1]
        flagged = "–"
        flags = database.read("ranks", outcome=outcome["outcome"], target="system")["flag"]
        if len(flags):
            flagged = f"{(flags.fillna('') != '').sum():,}"
        yield f"| {_plain(outcome['label'])} | {last['patients']:,} | {last['providers']:,} | {flagged} |"


def _bands(database: Database) -> Iterator[str]:
    yield from ("", "| Band | Providers |", "|---|--:|")
    for band, providers in database.read("ratios")["band"].value_counts().sort_index().items():
        yield f"| {band or 'none'} | {providers:,} |"


def _signals(database: Database) -> Iterator[str]:
    """Counts only. The report says whose they are."""
    if database.read("monitoring_summary").empty:
        return
    yield from ("", "| Monitored outcome | New signals: worse | New signals: better | Earlier | Withdrawn |")
    yield "|---|--:|--:|--:|--:|"
    labels = database.read("outcomes").set_index("outcome")["label"]
    for outcome in database.read("monitoring_summary")["outcome"]:
        found = database.read("signals", outcome=outcome)
        kinds = found["direction"].where(found["status"] == NEW, found["status"])
        counts = " | ".join(f"{(kinds == kind).sum():,}" for kind in (WORSE, BETTER, EARLIER, WITHDRAWN))
        yield f"| {_plain(labels[outcome])} | {counts} |"


def _plain(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|#!&~:@])", r"\\\1", " ".join(text.split()))
