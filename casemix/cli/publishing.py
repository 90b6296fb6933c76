"""Commands that take results out of a run. They never write inside its folder."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from casemix.cli.console import DEFAULT_OUT, Out, RunId
from casemix.common.errors import InputError, count
from casemix.system.process import collector_paused

Public = Annotated[
    bool, typer.Option("--public", help="Withhold all that could reveal a small count of patients.")
]
Threshold = Annotated[
    int | None,
    typer.Option(
        min=3, metavar="N", help="With --public, the smallest count shown. Default: the study's, or 11."
    ),
]
Pseudonyms = Annotated[
    bool, typer.Option("--pseudonyms", help="With --public, replace providers' names by codes.")
]


class ExportFormat(StrEnum):
    csv = "csv"
    parquet = "parquet"
    xlsx = "xlsx"


def report(
    out: Out = DEFAULT_OUT,
    run: RunId = None,
    provider: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Write this provider's sheet, by id or name. May be repeated."),
    ] = None,
    all_providers: Annotated[
        bool, typer.Option("--all-providers", help="Write every provider's sheet.")
    ] = False,
    case_notes: Annotated[
        bool,
        typer.Option(
            "--case-notes", help="With sheets, also write each provider's private list of patients."
        ),
    ] = False,
    public: Public = False,
    threshold: Threshold = None,
    pseudonyms: Pseudonyms = False,
    to: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The file, or for sheets the folder. Default: under --out."),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Write this group's sheet, which lists its providers. May be repeated."
        ),
    ] = None,
    all_groups: Annotated[bool, typer.Option("--all-groups", help="Write every group's sheet.")] = False,
    for_patients: Annotated[
        bool, typer.Option("--for-patients", help="Write the page for patients, which is always public.")
    ] = False,
) -> None:
    """Write a run's report, its public version, the page for patients or sheets, and print their paths."""
    from casemix.tasks.publishing import Audience, publication

    if provider and all_providers:
        raise InputError("Give --provider or --all-providers, not both.")
    if case_notes and not (provider or all_providers):
        raise InputError("--case-notes goes with sheets. Add --provider or --all-providers.")
    if for_patients and (provider or all_providers or group or all_groups):
        raise InputError("--for-patients writes one page. Ask for sheets in another command.")
    with publication(out, run, Audience(public or for_patients, threshold, pseudonyms)) as source:
        paths = source.sheets(provider, to, case_notes) if provider or all_providers else []
        if group or all_groups:
            paths += source.group_sheets(None if all_groups else group, to)
        paths = paths or [source.patients_page(to) if for_patients else source.report(to)]
    print(*paths, sep="\n")


def export(
    tables: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="TABLE", help="Such as estimates. A workbook takes several, or none for all results."
        ),
    ] = None,
    out: Out = DEFAULT_OUT,
    run: RunId = None,
    format: Annotated[
        ExportFormat | None, typer.Option(help="Default: by the ending of --to, or csv.")
    ] = None,
    to: Annotated[Path | None, typer.Option(metavar="FILE", help="Write to this file.")] = None,
    public: Public = False,
    threshold: Threshold = None,
    pseudonyms: Pseudonyms = False,
    verbatim: Annotated[
        bool, typer.Option("--verbatim", help="CSV for programs: put no apostrophe before text such as =1+1.")
    ] = False,
) -> None:
    """Write a run's table as CSV on standard output, or as Parquet or an Excel workbook."""
    from casemix.tasks.publishing import Audience, publication

    kind = _format(format, to)
    with publication(out, run, Audience(public, threshold, pseudonyms)) as source:
        if kind == ExportFormat.xlsx:
            path, skipped = source.workbook(tables or [], to)
            if skipped:
                print(
                    f"Left out unless named, being long or about patients: {', '.join(skipped)}.",
                    file=sys.stderr,
                )
            print(path)
        elif not tables or len(tables) > 1:
            raise InputError(
                f"Name one table, or use --format xlsx. There are: {', '.join(source.results.names)}."
            )
        elif kind == ExportFormat.parquet:
            print(source.parquet(tables[0], to))
        else:
            guarded = source.csv(tables[0], to, verbatim)
            if guarded:
                cells = count(guarded, "cell")
                print(
                    f"An apostrophe keeps {cells} from being read as a formula; see --verbatim.",
                    file=sys.stderr,
                )
            if to:
                print(to)


def _format(asked: ExportFormat | None, to: Path | None) -> ExportFormat:
    ending = to.suffix.lower().removeprefix(".") if to else "csv"
    implied = ExportFormat(ending) if ending in ExportFormat.__members__ else None
    if asked and to and implied and asked != implied:
        raise InputError(f"--format is {asked}, but {to} ends in .{ending}. Change one of them.")
    kind = asked or implied
    if kind is None:
        raise InputError(
            f"Cannot tell the format from {to}. End it in .csv, .parquet or .xlsx, or give --format."
        )
    return kind


def ask(
    values: Annotated[
        list[str],
        typer.Argument(metavar="COVARIATE=VALUE...", help="Such as AGE=82 SEX=F. The others are averaged."),
    ],
    out: Out = DEFAULT_OUT,
    run: RunId = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="NAME", help="Answer for this outcome. Default: for each.")
    ] = None,
    extrapolated: Annotated[
        bool, typer.Option("--all", help="Also list the providers that have no similar patients.")
    ] = False,
) -> None:
    """Give each provider's best estimate for one patient. It may show small counts, so it is not public."""
    patient = _patient(values)
    with collector_paused():
        from casemix.store.runs import find_run
        from casemix.tasks.asking import ask_run

    answers = ask_run(find_run(out, run), patient, outcome)
    print(*(answer.text(extrapolated) for answer in answers), sep="\n\n")


def _patient(pairs: list[str]) -> dict[str, str]:
    patient: dict[str, str] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not (name and value):
            raise InputError(f"Write {pair!r} as COVARIATE=VALUE, such as AGE=82, with no space around =.")
        if name in patient:
            raise InputError(f"{name} is given twice. Remove one.")
        patient[name] = value
    return patient


COMMANDS = (report, export, ask)
