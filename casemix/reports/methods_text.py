"""A methods paragraph that can be pasted into a paper, written from the study, with its references."""

from collections.abc import Callable, Iterator

from casemix import __version__
from casemix.common.errors import count
from casemix.methods.core.families.family import MID_P
from casemix.methods.core.families.time_to_event import TimeToEvent
from casemix.methods.standardize.estimators import ESTIMATORS
from casemix.reports.naming import column_label, covariate_labels
from casemix.reports.results import Measure, Results
from casemix.reports.standings import dates_covered

REFERENCES = {
    "targeted": (
        "Li Y, Keating NL, Landrum MB, Zubizarreta JR. Targeted quality measurement of health care "
        "providers. Working paper."
    ),
    "weights": (
        "Zubizarreta JR. Stable weights that balance covariates for estimation with incomplete outcome "
        "data. Journal of the American Statistical Association 2015; 110: 910–922."
    ),
    "kenya": (
        "Godoy Garraza L, Cardona C, Gichangi P, Thiongo M, Anglewicz P, Alkema L. Using balancing weights "
        "to compare performance across facilities providing family planning services in Kenya. Published "
        "online 21 February 2025."
    ),
    "discoveries": (
        "Benjamini Y, Hochberg Y. Controlling the false discovery rate: a practical and powerful approach "
        "to multiple testing. Journal of the Royal Statistical Society B 1995; 57: 289–300."
    ),
    "funnel": (
        "Spiegelhalter DJ. Funnel plots for comparing institutional performance. Statistics in Medicine "
        "2005; 24: 1185–1202."
    ),
    "e_value": (
        "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing the E-value. "
        "Annals of Internal Medicine 2017; 167: 268–274."
    ),
    "decomposition": (
        "Yu L, Liu Z, Han K, Saarela O. Causal variance decompositions for measuring health inequalities. "
        "Working paper."
    ),
    "subgroups": (
        "Li Y, Kuo YF, Li L. Propensity score analysis with guaranteed subgroup balance. Working paper, 2023."
    ),
}
SMALL = {"exclude": "were excluded", "cluster": "were pooled with similar providers", "keep": "were kept"}


def methods_text(results: Results, measure: Measure) -> tuple[str, list[str]]:
    """The paragraph, and the references that it numbers."""
    cited: list[str] = []

    def cite(*keys: str) -> str:
        cited.extend(key for key in keys if key not in cited)
        return f"[{', '.join(str(cited.index(key) + 1) for key in keys)}]"

    brief, method = results.brief, results.brief.estimation.method
    sentences = [_cohort(results, measure)]
    if brief.attributes:
        rule, (first, last) = brief.attribution.rule.replace("_", " "), brief.attribution.window_days
        sentences.append(
            f"Patients were attributed to providers from claims by the {rule} rule, over days {first} to "
            f"{last} after the index date."
        )
    if brief.attribution.landmark_days is not None:
        sentences.append(
            f"Outcomes were counted from a landmark at day {brief.attribution.landmark_days}, among patients "
            "then alive."
        )
    if brief.stays:
        sentences.append("Overlapping stays and transfers were merged into episodes.")
    names = covariate_labels(results, measure.name)
    if names:
        sentences.append(
            f"We adjusted for {', '.join(names)}. A missing category was a level of its own, and a missing "
            "number took the mean with an indicator."
        )
        if (results.table("notes", outcome=measure.name)["code"] == "imputed").any():
            sentences.append(
                "For expected outcomes and best estimates, missing covariates were instead imputed by "
                "chained equations, and the variance between imputations was added to tests and intervals."
            )
    elif not brief.adjusts(measure.name):
        sentences.append("Results were not adjusted for case mix.")
    if brief.has_providers:
        small, how = brief.small_providers, ESTIMATORS[method].description
        cites = ESTIMATORS[method].cites
        sources = cite(*cites) if cites else ""
        sentences += [
            f"Providers with fewer than {brief.least(measure.name):,} {results.row_noun}s "
            f"{SMALL[small.action]}{' ' + cite('kenya') if small.action == 'cluster' else ''}.",
            (
                f"Each provider's result was estimated by the method “{method}” ({how[0].lower()}{how[1:]}) "
                f"{sources}"
            ).strip()
            + ".",
        ]
    family = measure.family
    if isinstance(family, TimeToEvent):
        weighted = ", with weights from a model of censoring on provider and covariates"
        if ESTIMATORS[method].of_hazards:
            weighted = ""
        sentences.append(
            f"Follow-up was cut at time {family.horizon:g}, and patients lost earlier were censored"
            f"{weighted}."
        )
    if brief.repeats_patients:
        sentences.append("Intervals and tests allowed for the correlation between one patient's rows.")
    if results.has_best_estimates:
        model, test = _model_and_test(results, measure)
        traits = "volume and case mix" if brief.inference.use_volume else "case mix"
        sentences += [
            f"Expected outcomes came from {model}.",
            _verdict(results, measure, test, cite),
            f"Results were shown on a funnel plot {cite('funnel')}.",
            f"Best estimates were posterior means, with {100 * brief.estimation.confidence:g}% intervals, "
            f"under a mixture of normal distributions whose centre depended on {traits}, and whose "
            "parameters were integrated out.",
            *_by_kind(results),
            *_relations(results, measure),
            f"Sensitivity of flags to unrecorded case mix was expressed as an E-value {cite('e_value')}.",
        ]
    if brief.variation:
        sentences.append(f"Variation was cross-checked with Cochran's Q {cite('kenya')}.")
    if brief.decomposition:
        sentences.append(
            f"The outcome's variance was decomposed among case mix and providers {cite('decomposition')}."
        )
    if brief.subgroups:
        sentences.append(
            f"Effects in subgroups were estimated by propensity weighting (“{brief.subgroups.method}”) "
            f"{cite('subgroups')}."
        )
    if brief.monitoring:
        sentences.append(
            "Each provider was monitored by a risk-adjusted CUSUM, with limits simulated for its own "
            "patients."
        )
    sentences.append(f"The analysis used casemix {__version__}.")
    return " ".join(sentences), [f"[{number}] {REFERENCES[key]}" for number, key in enumerate(cited, 1)]


def _relations(results: Results, measure: Measure) -> Iterator[str]:
    levels = results.table("groups", outcome=measure.name)["level"].unique()
    if len(levels):
        names = [column_label(results.brief, level) for level in levels]
        yield f"The prior had a normal effect for each {' and each '.join(names)}."
        if results.brief.inference.against == "group":
            yield f"Verdicts took the provider's own {names[0]} in place of the average."
    if results.table("levels", outcome=measure.name)["persistence"].count():
        yield "Earlier periods informed best estimates, but no verdict, through an autoregressive prior."


def _verdict(results: Results, measure: Measure, test: str, cite: Callable[[str], str]) -> str:
    inference, standard = results.brief.inference, results.brief.standards.get(measure.name)
    against = "the average" if inference.against == "average" else "its group"
    if standard is not None:
        against = f"a standard of {measure.show(standard)}"
        if measure.family.takes_risks and not (
            results.brief.adjusts(measure.name) or results.brief.repeats_patients
        ):
            test = "an exact binomial test"
    rules = {
        "flags": f"a false discovery rate of {100 * inference.false_discovery_rate:g}% {cite('discoveries')}",
        "limits": "two-sided 99.8% limits",
        "spread": "two-sided 99.8% limits, widened by the usual spread between providers",
    }
    return (
        f"Each provider was tested against {against} on its own patients, by {test}, and was judged at "
        f"{rules[inference.verdict]}."
    )


def _by_kind(results: Results) -> list[str]:
    if not results.sought_specialties:
        return []
    return [
        "Each provider also had its own slopes, shrunk by their estimated variance between providers, and "
        "could have a large departure for one kind of patient; best estimates were averaged over the target."
    ]


def _model_and_test(results: Results, measure: Measure) -> tuple[str, str]:
    family = measure.family
    learned = results.sought_specialties and results.brief.inference.shape == "learned"
    shape = ", with curves, steps and interactions chosen from the data" if learned else ""
    if family.timed:
        scales = results.table("risk_model", outcome=measure.name)["scale"]
        if "odds ratio" in list(scales):
            model = (
                "a logistic regression of pseudo-outcomes at the horizon, as hazards were not proportional"
            )
            return model + shape, family.test
        return f"a Cox model stratified by provider, with one Breslow baseline{shape}", MID_P
    if measure.name in results.brief.supplied:
        column, recalibrated = results.brief.supplied[measure.name]
        how = ", recalibrated" if recalibrated else ""
        if learned:
            how = ", refitted within providers"
        return f"the risks supplied in {column}{how}{shape}", family.test
    return f"a {family.regression} whose slopes were estimated within providers{shape}", family.test


def _cohort(results: Results, measure: Measure) -> str:
    flow = results.table("cohort_flow", outcome=measure.name).dropna(subset="patients")
    whom = f"{results.row_noun}s" if flow.empty else count(int(flow["patients"].iloc[-1]), results.row_noun)
    if flow["providers"].count() and flow["providers"].iloc[-1]:
        whom += f" at {count(int(flow['providers'].iloc[-1]), 'provider')}"
    dates = dates_covered(results, measure.name).replace("From", " from").rstrip(".")
    return f"We analysed the outcome “{measure.label}” in {whom}{dates}."
