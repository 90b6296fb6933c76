"""Sections to one self-contained HTML page."""

import base64
import hashlib
from collections.abc import Sequence
from importlib import resources
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from casemix import __version__
from casemix.reports.blocks import Block, CaseMix, Chart, Field, Profiles, Section, Table
from casemix.reports.chart_library import chart_library
from casemix.reports.charts import specification
from casemix.reports.embedding import Embedded
from casemix.reports.formats import cells
from casemix.reports.naming import for_readers
from casemix.reports.results import Results
from casemix.reports.sections import all_sections

PAGE_ROWS = 20
QUESTIONS = {
    True: "How would each provider do on the same patients?",
    False: "How did each provider's patients do? These results are not adjusted for case mix.",
}
SCRIPTS = ("data.js", "tables.js", "charts.js", "profile.js", "controls.js")

templates = Environment(
    loader=PackageLoader("casemix.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def asset(name: str) -> Markup:
    return Markup(resources.files("casemix.reports").joinpath("templates", name).read_text(encoding="utf-8"))


def render_report(results: Results, sections: Sequence[Section] | None = None) -> str:
    embedded, results = Embedded(), for_readers(results)
    shown = [
        {"section": section, "blocks": [_view(block, embedded) for block in section.blocks]}
        for section in (all_sections(results) if sections is None else sections)
    ]
    scripts = [Markup(chart_library()), Markup("\n").join(map(asset, SCRIPTS))]
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    listed = "estimates" if results.has("estimates") else "ratios"
    providers = results.table(listed)["provider"].unique() if results.has(listed) else []
    return templates.get_template("report.html").render(
        results=results,
        question=QUESTIONS[results.adjusted],
        sections=shown,
        providers=embedded.column(pd.Series(providers, dtype="string")) if len(providers) else None,
        data=embedded.script(),
        scripts=scripts,
        hashes=hashes,
        style=asset("report.css"),
        version=__version__,
    )


def _view(block: Block, embedded: Embedded) -> dict[str, Any]:
    view: dict[str, Any] = {"kind": type(block).__name__.lower(), "block": block}
    if isinstance(block, Chart):
        data = {name: embedded.frame(frame) for name, frame in block.data.items()}
        view["item"] = embedded.item({"spec": specification(block.spec), "data": data})
    elif isinstance(block, Table):
        view |= _table(block, embedded)
    elif isinstance(block, Profiles):
        fields = _present(block.fields, block.facts)
        profile = {
            "providers": embedded.column(block.facts["provider"]),
            "facts": [[field.label, embedded.column(cells(block.facts, field))] for field in fields],
            "caseMix": None if block.case_mix is None else _case_mix(block.case_mix, embedded),
        }
        view["item"] = embedded.item(profile)
    return view


def _present(fields: Sequence[Field], frame: pd.DataFrame) -> list[Field]:
    return [field for field in fields if field.column in frame]


def _table(table: Table, embedded: Embedded) -> dict[str, Any]:
    """The first page is plain HTML; a table with more, or with providers to choose, also carries its data."""
    frame, fields = table.frame, _present(table.fields, table.frame)
    texts = [cells(frame, field) for field in fields]
    held = frame[table.on_request[0]].to_numpy(bool) if table.on_request else [False] * len(frame)
    rows = [row for row, hidden in zip(zip(*texts, strict=True), held, strict=True) if not hidden]
    item = None
    if len(frame) > PAGE_ROWS or any(held) or any(field.kind == "provider" for field in fields):
        columns = [
            {"kind": f.kind, "text": embedded.column(text)} for f, text in zip(fields, texts, strict=True)
        ]
        item = embedded.item({"columns": columns, "held": embedded.column(held), "pageRows": PAGE_ROWS})
    return {"fields": fields, "rows": rows[:PAGE_ROWS], "total": len(rows), "held": sum(held), "item": item}


def _case_mix(mix: CaseMix, embedded: Embedded) -> list[dict[str, Any]]:
    return [
        {**column, "own": embedded.column(mix.own[:, k]), "after": embedded.column(mix.after[:, k])}
        for k, column in enumerate(mix.columns.to_dict("records"))
    ]
