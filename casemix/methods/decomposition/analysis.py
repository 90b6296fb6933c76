"""From patients and an outcome to the table of variance components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.methods.core import Mapper, Note, Outcome
from casemix.methods.core.cohort import assemble
from casemix.methods.core.columns import MISSING
from casemix.methods.core.parallel import in_process
from casemix.methods.core.values import factorize
from casemix.methods.decomposition import cautions
from casemix.methods.decomposition.components import CASE_MIX, FLOOR, NAMES, PROVIDER, RESIDUAL
from casemix.methods.decomposition.decomposition_options import TREES, DecompositionOptions
from casemix.methods.decomposition.estimate import (
    PosteriorDraw,
    Resample,
    estimate,
    left_shrunken,
    noise,
    p_values,
    replicate,
    reported,
    summarize,
)
from casemix.methods.decomposition.sample import DecomposedPatients, arrange

THREE_WAY = [CASE_MIX, PROVIDER, RESIDUAL]
ONE_ROW = (
    "The decomposition uses one row of each patient, drawn at random, since a patient's rows are alike and "
    "would swell the providers' part. The other rows are left out of it."
)


@dataclass(frozen=True)
class ReadyToDecompose:
    """`unit` turns a variance of the sample's y into one of the user's outcome."""

    sample: DecomposedPatients
    unit: float
    column_notes: tuple[Note, ...]
    group_notes: tuple[Note, ...]


def unsuitable(outcome: Outcome) -> str:
    """Why this outcome's variance cannot be split, or empty text."""
    if outcome.censored:
        return (
            "The variance is not decomposed, because censored patients have no outcome of their own to vary."
        )
    if outcome.exposure is not None:
        return "The variance is not decomposed, because that of a patient's rate depends on the exposure."
    return ""


def prepare(
    values: pd.DataFrame,
    provider: pd.Series,
    outcome: Outcome,
    numeric: Sequence[str],
    categorical: Sequence[str],
    group: str | None,
) -> ReadyToDecompose:
    notes = []
    if outcome.patient is not None:
        order = assemble(values, provider, numeric, categorical, outcome.tiebreak).positions
        order = np.random.default_rng(0).permutation(order)
        rows = order[np.unique(outcome.patient[order], return_index=True)[1]]
        notes = [Note(ONE_ROW, len(values) - len(rows))] if len(rows) < len(values) else []
        values, provider, outcome = values.iloc[rows], provider.iloc[rows], outcome.take(rows)
    # The variance of a count or a time is split on its own scale.
    outcome = replace(outcome, family=outcome.family.plain)
    if group in (*numeric, *categorical):
        notes.append(Note(f"{group} is the decomposition's group, so here it is not part of the case mix."))
    numeric, categorical = ([name for name in each if name != group] for each in (numeric, categorical))
    cohort = assemble(values, provider, numeric, categorical, outcome.y)
    codes = np.zeros(len(values), int)
    if group is not None:
        column = values[group].astype(object)
        missing = factorize(column)[0] < 0
        if missing.any():
            notes.append(Note(f"Where {group} is missing, that is a group of its own.", int(missing.sum())))
        codes, levels = factorize(column.mask(missing, MISSING))
        cautions.check_groups(levels, group)
    y = outcome.y[cohort.positions]
    centre, scale = (0.0, 1.0) if outcome.family.known_variance else (y.mean(), y.std())
    sample = arrange(cohort.x, (y - centre) / scale, cohort.labels, codes[cohort.positions], outcome.family)
    cautions.check_design(sample, group)
    return ReadyToDecompose(sample, float(scale**2), cohort.coded.notes, tuple(notes))


def analyse(
    patients: ReadyToDecompose,
    options: DecompositionOptions,
    seed: int,
    confidence: float,
    mapper: Mapper = in_process,
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[Note]]:
    """The table of components, the replicates if any, and notes."""
    sample, unit = patients.sample, patients.unit
    found = estimate(sample, options.model, seed, mapper)
    tests, trees = p_values(sample, found), options.model in TREES
    uncorrected = left_shrunken(tests, options.correction) | trees | (options.correction == "none")
    values, plug_in = reported(sample, found, uncorrected), np.maximum(found.plug_in, FLOOR)
    noisy = (noise(sample, found) > plug_in / 2) | (tests > 0.05)
    table = pd.DataFrame(
        {
            "component": NAMES,
            "variance": unit * values,
            "share": values / values.sum(),
            "is_corrected": ~uncorrected,
            "plug_in": unit * plug_in,
            "corrected": np.nan if trees else unit * found.corrected,
            "mostly_noise": noisy & (FLOOR == 0) & (plug_in > 1e-9) & (np.arange(len(NAMES)) != RESIDUAL),
            "p_value": tests,
        }
    )
    rows, drawn = slice(None) if options.group is not None else THREE_WAY, None
    replicates = options.draws or options.bootstrap
    if replicates:
        sampler = PosteriorDraw.of(sample, found) if options.draws else Resample(sample, found.outcome)
        draws = unit * replicate(sampler, found, replicates, seed, mapper)
        table = table.join(summarize(draws, unit * values, tests, confidence))
        drawn = pd.DataFrame(draws, columns=NAMES).iloc[:, rows]
    table = table.iloc[rows].reset_index(drop=True)
    notes = [
        *patients.group_notes,
        *cautions.about_design(sample, options),
        *cautions.about_fit(sample, found),
        *cautions.about_components(table, options),
    ]
    return table, drawn, notes
