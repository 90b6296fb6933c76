"""`casemix.decompose`: where an outcome's variance comes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from casemix.methods.cohort import assemble, exclusion_notes, select
from casemix.methods.columns import MISSING
from casemix.methods.decomposition import cautions
from casemix.methods.decomposition.components import CASE_MIX, FLOOR, NAMES, PROVIDER, RESIDUAL
from casemix.methods.decomposition.estimate import estimate, left_shrunken, noise, p_values, reported
from casemix.methods.decomposition.intervals import PosteriorDraw, Resample, replicate, summarize
from casemix.methods.decomposition.options import TREES, DecompositionOptions
from casemix.methods.decomposition.sample import Sample, arrange
from casemix.methods.display import Displayed
from casemix.methods.frames import names, numbers, require_columns
from casemix.methods.notes import Note
from casemix.methods.outcomes import Outcome
from casemix.methods.parallel import Mapper, in_process, one_thread
from casemix.methods.text import factorize

THREE_WAY = [CASE_MIX, PROVIDER, RESIDUAL]


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Displayed):
    """components  eight rows in the paper's order; with no group, case_mix, provider and residual
    draws       (replicates, components) the variances behind the intervals, or None
    exclusions  the `reason` for each patient left out, on the data's index
    notes       fills and cautions, in words
    """

    outcome: str
    group: str | None
    model: str
    components: pd.DataFrame
    draws: pd.DataFrame | None
    exclusions: pd.DataFrame
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        by = "" if self.group is None else f" with group {self.group}"
        shown = ["component", "variance", "share", "share_lower", "share_upper"]
        return (
            f"Variance of {self.outcome}{by}, by model {self.model}",
            self.components.filter(shown),
            self.notes,
        )


class _Arguments(DecompositionOptions):
    min_patients: int = Field(ge=0)
    confidence: float = Field(ge=0.5, lt=1)
    seed: int = Field(ge=0)


def decompose(
    data: pd.DataFrame,
    *,
    provider: str,
    outcome: str,
    group: str | None = None,
    numeric: Sequence[str] = (),
    categorical: Sequence[str] = (),
    model: str = "mixed",
    draws: int = 0,
    seed: int = 0,
    bootstrap: int = 0,
    correction: str = "auto",
    min_patients: int = 0,
    event: Any = None,
    confidence: float = 0.95,
) -> Decomposition:
    """Split an outcome's variance among group, provider, their interplay, case mix and a residual.

    This is equation (6) of Yu, Liu, Han and Saarela. `model` is "mixed", "fixed", "forest" or "xgboost".
    Intervals come from so many posterior `draws`, or `bootstrap` replicates. `correction` is "none" for the
    paper's plug-in estimates and "full" to remove their small-sample bias; "auto" is "full", except that a
    mixed model's shrinkage is undone only where a test shows that providers differ.
    Patients with no provider or no outcome are excluded, then providers left with under `min_patients`.
    `event` names the event of a binary outcome that is not 0/1, yes/no or true/false.
    """
    given = {"model": model, "draws": draws, "bootstrap": bootstrap, "correction": correction, "seed": seed}
    options = _Arguments.checked(
        {**given, "group": group, "min_patients": min_patients, "confidence": confidence}
    )
    numeric, categorical = names(numeric), names(categorical)
    roles = {"provider": [provider], "outcome": [outcome]}
    require_columns(data, {**roles, "numeric": numeric, "categorical": categorical})
    require_columns(data, {**roles, "group": names(group)})
    for column in numeric:
        numbers(data[column])
    everyone, kept, exclusions = select(data, provider, outcome, event, min_patients)
    notes = exclusion_notes(exclusions)

    with one_thread():
        values = data[list(dict.fromkeys([*numeric, *categorical, *names(group)]))].iloc[kept]
        patients = prepare(
            values, data[provider].iloc[kept], everyone.take(kept), numeric, categorical, group
        )
        components, drawn, remarks = analyse(patients, options, seed, confidence)
    notes += [*patients.column_notes, *remarks]
    return Decomposition(outcome, group, model, components, drawn, exclusions, tuple(map(str, notes)))


@dataclass(frozen=True)
class Prepared:
    """`unit` turns a variance of the sample's y into one of the user's outcome."""

    sample: Sample
    unit: float
    column_notes: tuple[Note, ...]
    group_notes: tuple[Note, ...]


def prepare(
    values: pd.DataFrame,
    provider: pd.Series,
    outcome: Outcome,
    numeric: Sequence[str],
    categorical: Sequence[str],
    group: str | None,
) -> Prepared:
    notes = []
    if group in (*numeric, *categorical):
        notes.append(Note(f"{group} is the decomposition's group, so here it is not part of the case mix."))
    numeric, categorical = ([name for name in each if name != group] for each in (numeric, categorical))
    cohort = assemble(values, provider, numeric, categorical, outcome.y)
    codes = np.zeros(len(values), int)
    if group is not None:
        column = values[group].astype(object)
        if (missing := factorize(column)[0] < 0).any():
            notes.append(Note(f"Where {group} is missing, that is a group of its own.", int(missing.sum())))
        codes, levels = factorize(column.mask(missing, MISSING))
        cautions.check_groups(levels, group)
    y = outcome.y[cohort.positions]
    centre, scale = (0.0, 1.0) if outcome.binary else (y.mean(), y.std())
    providers = cohort.spread(np.arange(len(cohort.providers)))
    sample = arrange(cohort.x, (y - centre) / scale, providers, codes[cohort.positions], outcome.binary)
    cautions.check_design(sample, group)
    return Prepared(sample, float(scale**2), cohort.coded.notes, tuple(notes))


def analyse(
    patients: Prepared,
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
    if replicates := options.draws or options.bootstrap:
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
