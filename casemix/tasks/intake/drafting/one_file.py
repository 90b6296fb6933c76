"""A study drafted from a file with a row for each patient."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from casemix.common.errors import InputError
from casemix.methods.biases.covariates import suspect_covariates
from casemix.methods.core.values import NO, YES, tokens
from casemix.readers.cells import Cells
from casemix.study.sources import Source
from casemix.tasks.intake.drafting.layouts import FileSample, Layout, table_name, toml

FEW_LEVELS, MANY_LEVELS = 12, 60
USUAL_MINIMUM = 30


def draft_one_file(source: Source, provider: str, outcome: str) -> str:
    if provider.casefold() == outcome.casefold():
        raise InputError(f"{provider!r} cannot be both the provider and the outcome.")
    sample = FileSample(source, [provider, outcome], everything=True)
    text = sample.read_as(
        dict.fromkeys(sample.columns, "category") | {provider: "identifier", outcome: "outcome"}
    )
    numeric = sample.read_as({name: "number" for name in sample.columns if name != provider})
    providers, y = (
        sample.by_row(provider, text[provider].text),
        sample.by_row(outcome, _as_numbers(text[outcome])),
    )
    sizes = _counts(text.pop(provider))
    large = (sizes >= USUAL_MINIMUM).sum()
    definition = list(_outcome(outcome, text.pop(outcome)))
    measures, categories = {}, {}
    for name, cells in text.items():
        counts = _counts(cells)
        gaps = 1 - counts.sum() / cells.rows.sum()
        missing = f", {gaps:.0%} missing" if gaps >= 0.005 else ""
        measured = not numeric[name].unread.any() and not cells.text.str.fullmatch(r"0[0-9]+").any()
        if measured and len(counts) > FEW_LEVELS:
            values = numeric[name].text.dropna().astype(float)
            if len(counts) < counts.sum() or (values % 1).any():
                measures[name] = f"{values.min():g} to {values.max():g}{missing}"
        elif 1 < len(counts) <= MANY_LEVELS and len(counts) < counts.sum():
            categories[name] = f"{len(counts)} levels{missing}"
    remarks = _remarks(
        sample, providers, y, {n: numeric[n] for n in measures}, {n: text[n] for n in categories}
    )

    def offered(columns: Mapping[str, str]) -> list[str]:
        return [f"    # {toml(name)},  # {about}{remarks.get(name, '')}" for name, about in columns.items()]

    stays = Layout(list(sample.columns)).kind == "stays"
    lines = [
        f"title = {toml(f'{outcome} by {provider}')}",
        "seed = 1",
        "",
        "[patients]",
        *(["# A relative path starts at this file's folder."] if source.path else []),
        *(f"{key} = {toml(value)}" for key, value in source.model_dump(exclude_defaults=True).items()),
        f"provider = {toml(provider)}",
        *_repeats(text),
        *(
            ["# These look like hospital stays. For readmissions, run init again without --outcome."]
            if stays
            else []
        ),
        "",
        "# Uncomment what was true of a patient before care began, and nothing that came after.",
        "# Until you do, results are not adjusted for case mix.",
        "[covariates]",
        "numeric = [",
        *offered(measures),
        "]",
        "categorical = [",
        *offered(categories),
        "]",
        "",
        f"[outcomes.{table_name(outcome)}]",
        f"column = {toml(outcome)}",
        *definition,
        '# better = "lower"  # or "higher"',
        "",
        "[small_providers]",
        f"min_patients = {USUAL_MINIMUM}  # {large:,} of {len(sizes):,} providers have this many",
        f'action = "{"exclude" if large >= 2 else "keep"}"  # "exclude", "cluster" or "keep"',
        "",
        "[estimation]",
        'method = "adaptive"  # or "layered", "sbw", "penalized"',
    ]
    return "\n".join(lines) + "\n"


def _repeats(text: Mapping[str, Cells]) -> Iterator[str]:
    """Whether rows that share an id are one patient's forms or several operations is for the user to say."""
    name = Layout(list(text)).column("patient")
    if name and (sizes := _counts(text[name])).max() > 1 and len(sizes) > MANY_LEVELS:
        yield (
            f"# {sizes.sum():,} rows have only {len(sizes):,} values of {toml(name)}. "
            "If each row is to be analysed:"
        )
        yield f"# patient = {toml(name)}"
        yield "# Or, if a patient has a row for each form or year:"
        yield from (f"# id = {toml(name)}", "# merge_rows = true")


def _remarks(
    sample: FileSample,
    provider: pd.Series,
    y: pd.Series,
    numeric: Mapping[str, Cells],
    levels: Mapping[str, Cells],
) -> dict[str, str]:
    """What is wrong with adjusting for each of the columns that should not be covariates."""
    columns = {name: cells.text.astype(float) for name, cells in numeric.items()}
    columns |= {name: cells.text for name, cells in levels.items()}
    data = pd.DataFrame({name: sample.by_row(name, each) for name, each in columns.items()}, y.index)
    suspects = suspect_covariates(data, provider, y.to_numpy(float), list(numeric), list(levels))
    return {each.name: f". Not a covariate: it {each.remark}" for each in suspects}


def _as_numbers(cells: Cells) -> pd.Series:
    """Near enough to the outcome to see what determines it."""
    spelt = tokens(cells.text)
    common = _counts(cells, spelt).index
    if len(common) > FEW_LEVELS:
        return pd.to_numeric(spelt, errors="coerce").astype(float)
    return (spelt == common[0]).astype(float).where(spelt.isin(common[:2]))


def _counts(cells: Cells, spelt: pd.Series | None = None) -> pd.Series:
    """Rows for each value, commonest first."""
    counts = pd.Series(cells.rows).groupby(cells.text if spelt is None else spelt).sum()
    return counts.sort_values(ascending=False, kind="stable")


def _outcome(name: str, cells: Cells) -> Iterator[str]:
    codes = list(_counts(cells, tokens(cells.text)).index)
    words = [code for code in codes if not np.isfinite(pd.to_numeric(code, errors="coerce"))]
    if len(codes) < 2:
        raise InputError(f"Column {name!r} is constant or empty, so there is nothing to compare.")
    if cells.remedy:
        yield f"# Some of these cannot be read as numbers. {cells.remedy}"
    elif set(codes) & YES and set(codes) & NO and (len(codes) <= 4 or len(words) == len(codes)):
        others = [code for code in codes if code not in YES | NO]
        if others:
            counted = "" if words else ' If it is a count, write type = "continuous" instead.'
            yield f"missing = {toml(others)}  # check: neither yes nor no.{counted}"
    elif len(codes) == 2 or len(codes) == len(words) <= FEW_LEVELS:
        yield f"event = {toml(codes[1])}  # check: the other value is {toml(codes[0])}"
        if codes[2:]:
            yield f"missing = {toml(codes[2:])}  # check: patients with these are left out"
    elif len(words) > FEW_LEVELS:
        raise InputError(f"Column {name!r} holds {len(words):,} different texts. Is it the outcome?")
    elif not words and len(codes) <= 4 and set(codes) & {"9", "99", "999", "-9", "-1"}:
        unknown = [code for code in codes if code in ("9", "99", "999", "-9", "-1")]
        yield (
            f"event = {toml([code for code in codes if code not in unknown][-1])} "
            " # check: these look like codes"
        )
        yield f'missing = {toml(unknown)}  # If it is a count, write type = "continuous" in place of both.'
    else:
        yield 'type = "continuous"'
        if words:
            yield f"missing = {toml(words)}  # check: these are not numbers"
