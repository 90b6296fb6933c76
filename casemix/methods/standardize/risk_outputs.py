"""The risk model that an analysis really uses: its coefficients, and how well it fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from casemix.common.errors import listing
from casemix.methods.compare import model_fit as fit
from casemix.methods.compare.model_fit import INTERCEPT, coefficient_table, with_limits
from casemix.methods.core import Cohort, Link, Note, Outcome, Output
from casemix.methods.core.output import Displayed
from casemix.methods.model.counts import RATE, CountRisk
from casemix.methods.model.events import RISK, EventRisk
from casemix.methods.model.measurements import MeasurementRisk
from casemix.methods.model.outcome_model import OutcomeModel
from casemix.methods.model.risk import Linked, RiskModel
from casemix.methods.numerics.counts import Counts, fit_counts
from casemix.methods.numerics.design import split_directions
from casemix.methods.numerics.logistic import fit_logistic
from casemix.methods.standardize.analysis import Analysis
from casemix.methods.standardize.outputs import about_the_score

WITHIN = (
    "Its slopes were learned within providers, so that no covariate can take up a provider's effect, and one "
    "common level makes expected equal observed overall. Flags, the funnel and best estimates rest on it."
)
ONE_STAGE = (
    "It is one regression on all patients with no provider term, as regulators fit it, and gives the "
    "method's expected counts. Flags and the funnel use the same covariates, with slopes learned "
    "within providers."
)
LEARNED = " It also has terms that were learned from the outcomes, each given for one standard deviation: {}."
HELD_OUT = " Its figures of fit are measured on patients that it had not seen, in {} folds."
# From this many patients, half are enough to learn from, and five fits would be slow.
LARGE = 30_000
RATIOS = {
    "events": "odds ratio",
    "horizon": "odds ratio",
    "hazards": "hazard ratio",
    "rates": "rate ratio",
    "measurements": "ratio of means",
}
# A group misfits if observed is this many standard errors, and this share of the overall mean, from expected.
MISFIT_Z, MISFIT_SHARE = 4.0, 0.1


@dataclass(frozen=True, repr=False, eq=False)
class RiskSummary(Displayed):
    """coefficients  a row a term, for one unit of a number or against the `reference` level
    scale         what the coefficients' `ratio` is, or "difference" where there is none
    calibration   a row for each `group` of each `grouping`: its mean observed and expected outcome
    expected      (patients,) in the cohort's order, or in a notebook a Series on the data's index
    held_out      likewise, from models that had not seen the patient, if fit was measured on those

    A figure that does not apply to the kind of outcome is NaN. For times, the c-statistic is Harrell's.
    """

    description: str
    coefficients: pd.DataFrame
    scale: str
    calibration: pd.DataFrame
    expected: np.ndarray | pd.Series
    held_out: np.ndarray | pd.Series | None
    c_statistic: float = np.nan
    brier: float = np.nan
    calibration_slope: float = np.nan
    r_squared: float = np.nan

    @property
    def out_of_sample(self) -> bool:
        return self.held_out is not None

    def _summary(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        figures = {"c-statistic": self.c_statistic, "Brier score": self.brier, "R²": self.r_squared}
        known = [f"{name} {value:.4g}" for name, value in figures.items() if not np.isnan(value)]
        table = self.coefficients.drop(columns=["covariate", "level", "se", "reason"])
        table = table.dropna(axis="columns", how="all").rename(columns={"ratio": self.scale})
        return ", ".join(["Risk model", *known]), table, [self.description]


def summarize_risk(analysis: Analysis) -> RiskSummary:
    cohort, outcome, confidence = analysis.cohort, analysis.outcome, analysis.settings.confidence
    model, risk, held_out = analysis.model, _model(analysis), None
    additive = isinstance(risk, MeasurementRisk) and not risk.relative
    if outcome.supplied is not None:
        description, coefficients = _supplied(analysis)
    else:
        description = WITHIN if risk is analysis.risk else ONE_STAGE
        unit = getattr(risk, "unit", 1.0)
        coefficients = coefficient_table(risk, unit if additive else 1.0, not additive, confidence)
        if not additive:
            coefficients.loc[0, ["estimate", "lower", "upper"]] += np.log(unit)
        if model.form_name == "hazards":
            # The baseline hazard takes the place of an intercept.
            coefficients = coefficients.iloc[1:].reset_index(drop=True)
        if risk is analysis.risk and model.shape is not None and model.shape.columns:
            description += LEARNED.format(model.shape.in_words)
        if analysis.settings.estimator.on_the_model and outcome.family.is_plain:
            folds = 5 if len(cohort.x) < LARGE else 2
            held_out = held_out_expected(model, folds)
            description += HELD_OUT.format(folds)
    y, expected = risk.observed, _expected(analysis, risk)
    judged = expected if held_out is None else held_out
    figures = fit.event_fit(y, judged) if outcome.family.takes_risks else {}
    if outcome.family.timed and outcome.follow_up is not None:
        figures = {
            "c_statistic": fit.concordance(outcome.follow_up.time, outcome.follow_up.events, risk.score)
        }
    elif not outcome.family.counts_events:
        figures = {"r_squared": float(1 - np.mean((y - judged) ** 2) / y.var())}
    scale = "difference" if additive else RATIOS[model.form_name]
    described = cohort if risk.imputed is None else model.filled
    calibration = fit.calibration_table(described, y, risk.expected, risk.score, outcome.family, confidence)
    return RiskSummary(description, coefficients, scale, calibration, expected, held_out, **figures)


def held_out_expected(model: OutcomeModel, folds: int) -> np.ndarray:
    """(patients,) from the model learned without that patient. Each fold searches for terms afresh."""
    cohort, expected = model.cohort, np.empty(len(model.cohort.x))
    # Rows are in the order of a hash of their covariates, so this deals each provider's patients at random.
    fold = np.arange(len(expected)) % folds
    for k in range(folds):
        seen = replace(model, cohort=cohort.among(fold != k), outcome=model.outcome.take(fold != k))
        expected[fold == k] = seen.risk.result(seen.scores(cohort.x[fold == k]))
    return expected


def _model(analysis: Analysis) -> RiskModel:
    """The model behind the method's expected outcomes if it has its own, and else that behind the tests."""
    outcome = analysis.outcome
    one_stage = ONE_STAGE_MODELS.get(outcome.family.model)
    if one_stage is None or not analysis.settings.estimator.one_stage or outcome.expected is not None:
        return analysis.risk
    return one_stage(analysis.cohort, outcome)


def _logistic(cohort: Cohort, outcome: Outcome) -> RiskModel:
    x = cohort.x
    _, unknown = split_directions(x.T @ x, len(x))
    found = fit_logistic(x, outcome.y)
    intercept, slopes = found.coefficients[0], found.coefficients[1:]
    return EventRisk(cohort, outcome, intercept + x @ slopes, slopes, found.root[1:], unknown, RISK)


def _quasi_poisson(cohort: Cohort, outcome: Outcome) -> RiskModel:
    x, counts = cohort.x, Counts.of(outcome)
    _, unknown = split_directions(x.T @ x, len(x))
    rates = fit_counts(x, counts, None, overdispersed=False)
    score = rates.levels[0] + x @ rates.slopes
    means = counts.means(score)
    centred = x - means @ x / means.sum()
    root = np.sqrt(rates.scale) * split_directions((centred.T * means) @ centred, len(x))[0]
    return CountRisk(cohort, outcome, score, rates.slopes, root, unknown, RATE, counts, rates.scale)


def _least_squares(cohort: Cohort, outcome: Outcome) -> RiskModel:
    x = cohort.x
    root, unknown = split_directions(x.T @ x, len(x))
    slopes = root @ (outcome.y @ x @ root)
    score = outcome.y.mean() + x @ slopes
    noise = np.sqrt(np.sum((outcome.y - score) ** 2) / max(len(x) - 1 - root.shape[1], 1))
    fitted = score, slopes, noise * root, unknown, Linked(Link.IDENTITY)
    return MeasurementRisk(cohort, outcome, *fitted, False, 1.0, np.ones(len(x)), root.shape[1])


# By the family's form of the model.
ONE_STAGE_MODELS = {"events": _logistic, "rates": _quasi_poisson, "measurements": _least_squares}


def _expected(analysis: Analysis, risk: RiskModel) -> np.ndarray:
    """A supplied risk is shown as it stands, though tests against the average give it a new level."""
    return risk.expected if analysis.outcome.expected is None else analysis.outcome.expected


def _supplied(analysis: Analysis) -> tuple[str, pd.DataFrame]:
    source = analysis.outcome.supplied
    assert source is not None
    terms = pd.DataFrame({"term": [INTERCEPT, source.covariate], "covariate": [None, source.column]})
    values, se = (
        np.array([[0, np.nan], [1, np.nan]]).T if source.recalibration is None else source.recalibration.T
    )
    table = with_limits(
        terms.assign(level=None, reference=None), values, se, False, analysis.settings.confidence
    )
    how = (
        "as they stand" if source.recalibration is None else "with a new intercept and slope for this cohort"
    )
    moved = (
        "the risks are moved to this cohort's overall level"
        if analysis.model.shaping == "as_given"
        else "the score's level and slope are refitted within providers, beside any covariates"
    )
    description = (
        f"Risks are those supplied in {source.column}, {how}. Flags and the funnel compare providers with "
        f"their average, so for them, and in the calibration shown here, {moved}."
    )
    return description, table.assign(reason="")


def risk_output(analysis: Analysis, summary: RiskSummary) -> Output:
    names = (
        "description",
        "scale",
        "out_of_sample",
        "c_statistic",
        "brier",
        "calibration_slope",
        "r_squared",
    )
    tables = {
        "risk_model": pd.DataFrame([{name: getattr(summary, name) for name in names}]),
        "coefficients": summary.coefficients,
        "calibration": summary.calibration,
    }
    return Output({"outcome": analysis.outcome.name}, tables, list(_misfits(analysis, summary.calibration)))


def _misfits(analysis: Analysis, table: pd.DataFrame) -> Iterator[Note]:
    overall, rest = table.iloc[0], table[~table["grouping"].isin([fit.OVERALL, fit.BY_SIZE])]
    size = overall["observed"] if analysis.outcome.family.counts_events else analysis.outcome.y.std()
    wrong = (rest["z"].abs() > MISFIT_Z) & ((rest["observed"] - rest["expected"]).abs() > MISFIT_SHARE * size)
    # A supplied score with the wrong slope has its own warning.
    if wrong.any() and not any(about_the_score(analysis.model)):
        groupings = listing(list(rest["grouping"][wrong].unique()))
        yield Note(
            f"The risk model fits poorly in some groups, by {groupings}. Providers with many such patients "
            "may be misjudged. Splines or interactions in [features] can help.",
            warning=True,
        )
