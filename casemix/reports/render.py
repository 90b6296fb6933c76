"""Sections to one self-contained HTML page, with the data and the scripts that it carries."""

import base64
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from casemix import __version__
from casemix.common.errors import InputError
from casemix.reports.blocks import (
    ACTION,
    PARTS,
    Block,
    CaseMix,
    Chart,
    Field,
    Profiles,
    Section,
    Table,
    cells,
)
from casemix.reports.charts import specification
from casemix.reports.naming import for_readers, group_label, provider_names
from casemix.reports.results import Results
from casemix.reports.sections import all_sections
from casemix.system.files import writing

NOTICE = "/* Vega, Vega-Lite and Vega-Embed (BSD-3-Clause), with their open-source dependencies. */\n"


@cache
def chart_library() -> str:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (never raises)
    path = Path(home, "casemix", f"vega-{version('vl-convert-python')}.txt")
    # The cache only saves time: one that is absent, damaged or unwritable changes nothing else.
    with suppress(OSError):
        digest, _, kept = path.read_bytes().partition(b"\n")
        if digest == _digest(kept):
            return kept.decode()
    bundle = _bundle().encode()
    with suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with writing(path, private=False) as draft:
            draft.write_bytes(_digest(bundle) + b"\n" + bundle)
    return bundle.decode()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _bundle() -> str:
    import vl_convert

    bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]  # its stub lacks the default
    return NOTICE + bundle.replace("</script", "<\\/script")


class Embedded:
    """Frames are stored by column, and each distinct column once: most recur in every chart and target."""

    def __init__(self) -> None:
        self._columns: dict[str, int] = {}
        self._items: list[str] = []

    def column(self, values: Iterable[Any]) -> int:
        return self._columns.setdefault(_json(_packed(pd.Series(values))), len(self._columns))

    def frame(self, frame: pd.DataFrame) -> dict[str, int]:
        return {str(name): self.column(frame[name]) for name in frame}

    def item(self, description: dict[str, Any]) -> int:
        self._items.append(_json(description))
        return len(self._items) - 1

    def script(self) -> Markup:
        text = f'{{"columns":[{",".join(self._columns)}],"items":[{",".join(self._items)}]}}'
        # With no "<" in it, nothing in the data can end the script element.
        return Markup(text.replace("<", "\\u003c"))


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)


def _packed(values: pd.Series) -> Any:
    if values.dtype.kind == "f":
        return _rounded(values.to_numpy(float, na_value=np.nan))
    codes, levels = pd.factorize(values)
    plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
    if values.dtype.kind in "iu" or 2 * len(plain) > len(values):
        return [None if code < 0 else plain[code] for code in codes]
    return {"levels": plain, "codes": codes.tolist()}


def _rounded(values: np.ndarray) -> list[float | None]:
    """Five digits, and more where the values' spread is small beside their size."""
    known = values[np.isfinite(values)]
    spread = np.ptp(known) if len(known) else 0
    digits = 5 + (max(0, int(np.log10(np.abs(known).max() / spread))) if spread else 0)
    finite = np.isfinite(values)
    whole = finite & (values == np.rint(values))
    sizes = np.abs(np.where(finite & ~whole, values, 1.0))
    # A whole number over an exact power of ten prints with no stray digits.
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(sizes))).clip(0, 300)
    rounded = (np.rint(np.where(finite & ~whole, values, 0) * scale) / scale).astype(object)
    rounded[whole], rounded[~finite] = [int(value) for value in values[whole].tolist()], None
    return rounded.tolist()


PAGE_ROWS = 20
QUESTIONS = {
    True: "How would each provider do on the same patients?",
    False: "How did each provider's patients do? These results are not adjusted for case mix.",
}
SCRIPTS = ("data.js", "tables.js", "charts.js", "profile.js", "providers.js", "controls.js")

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
    embedded, listed = Embedded(), results.table("provider_names")
    labels, results = provider_names(results), for_readers(results)
    parts = _parts(all_sections(results) if sections is None else sections, embedded)
    scripts = [Markup(chart_library()), Markup("\n").join(map(asset, SCRIPTS))]
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    members = results.table("members").drop_duplicates(["level", "group", "provider"])
    groups = [
        (group_label(results.brief, level, group), embedded.column(rows["provider"].astype("string")))
        for (level, group), rows in members.groupby(["level", "group"], sort=False)
    ]
    return templates.get_template("report.html").render(
        groups=groups,
        results=results,
        question=QUESTIONS[results.adjusted],
        parts=parts,
        providers=_directory(results, listed, labels, embedded),
        data=embedded.script(),
        scripts=scripts,
        hashes=hashes,
        style=asset("report.css"),
        version=__version__,
    )


def _parts(sections: Sequence[Section], embedded: Embedded) -> list[dict[str, Any]]:
    parts: list[dict[str, Any]] = []
    for part in PARTS:
        own = [
            {"section": section, "blocks": [_view(block, embedded) for block in section.blocks]}
            for section in sections
            if (section.part or ACTION) == part
        ]
        if own:
            # A report that has nothing but checks does not hide them.
            parts.append({"title": part.title, "folded": part.folded and bool(parts), "sections": own})
    return parts


def _directory(
    results: Results, listed: pd.DataFrame, labels: dict[str, str], embedded: Embedded
) -> int | None:
    """Everyone whom a reader may look up, by label, name or id, and the clusters in which some are pooled.

    `listed` is the stored table of names, and `labels` maps an id to what the report calls it.
    """
    analysed = results.table("estimates" if results.targets else "ratios")["provider"]
    if analysed.empty:
        return None
    pooled = results.table("clusters")[["outcome", "provider", "member"]]
    everyone = pd.DataFrame({"label": pd.concat([analysed, pooled["member"]]).unique()}, dtype="string")
    known = pd.DataFrame(
        {"label": listed["provider"].map(labels), "id": listed["provider"], "name": listed["name"]},
        dtype="string",
    )
    everyone = everyone.merge(known, "left", "label")
    return embedded.item({"everyone": embedded.frame(everyone), "pooled": embedded.frame(pooled)})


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
    known = [field for field in fields if field.column in frame]
    return [field for field in known if frame.empty or frame[field.column].notna().any()]


def _table(table: Table, embedded: Embedded) -> dict[str, Any]:
    """The first page is plain HTML; a table with more, or with providers to choose, also carries its data."""
    frame, fields = table.frame, _present(table.fields, table.frame)
    texts = [cells(frame, field) for field in fields]
    held = frame[table.on_request[0]].to_numpy(bool) if table.on_request else [False] * len(frame)
    rows = [row for row, hidden in zip(zip(*texts, strict=True), held, strict=True) if not hidden]
    item = None
    if len(frame) > PAGE_ROWS or any(held) or any(field.kind == "provider" for field in fields):
        columns = [
            {
                # A column keeps its key under every target, whatever its label there.
                "key": "-".join([field.column, *(field.between or ())[:1]]),
                "kind": field.kind,
                "text": embedded.column(text),
                "order": embedded.column(frame[field.order]) if field.order else None,
            }
            for field, text in zip(fields, texts, strict=True)
        ]
        item = embedded.item({"columns": columns, "held": embedded.column(held), "pageRows": PAGE_ROWS})
    return {"fields": fields, "rows": rows[:PAGE_ROWS], "total": len(rows), "held": sum(held), "item": item}


def _case_mix(mix: CaseMix, embedded: Embedded) -> list[dict[str, Any]]:
    return [
        {**column, "own": embedded.column(mix.own[:, k]), "after": embedded.column(mix.after[:, k])}
        for k, column in enumerate(mix.columns.to_dict("records"))
    ]
