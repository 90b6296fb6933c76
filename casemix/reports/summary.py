"""A few lines for the console."""

from casemix.errors import count
from casemix.reports.naming import for_readers
from casemix.reports.results import Results
from casemix.reports.sections import monitoring, ratios
from casemix.reports.sections.findings import answers
from casemix.reports.standings import all_standings


def check_summary(results: Results) -> str:
    if results.study.totals:
        return "\n".join(["The study is valid.", *ratios.news(results), *_warnings(results)])
    lines = [f"The study is valid: {count(len(results.table('validation')), 'check')} made."]
    return "\n".join([*lines, *_cohorts(results), *_warnings(results)])


def console_summary(results: Results) -> str:
    results = for_readers(results)
    found = [*_findings(results), *ratios.news(results), *monitoring.news(results)]
    return "\n".join([results.study.title, *_cohorts(results), *found, *_warnings(results)])


def _findings(results: Results) -> list[str]:
    lines = []
    for standings in all_standings(results):
        if standings.target == "system":
            lines += [f"{standings.measure.label}:"] if len(results.measures) > 1 else []
            lines += [f"  {question} {headline}." for question, headline, _ in answers(standings)[2:]]
    return lines


def _cohorts(results: Results) -> list[str]:
    lines = []
    for measure in results.measures:
        flow = results.table("cohort_flow", outcome=measure.name)
        patients, providers = int(flow["patients"].iloc[-1]), int(flow["providers"].iloc[-1])
        where = f" at {count(providers, 'provider')}" if providers else ""
        lines.append(
            f"{measure.label}: {count(patients, results.row_noun)}{where}; {flow['excluded'].sum():,} "
            "excluded."
        )
    return lines


def _warnings(results: Results) -> list[str]:
    return [f"Warning: {text}" for text in results.table("notes", warning=True)["text"].unique()]
