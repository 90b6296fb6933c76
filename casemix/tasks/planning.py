"""`casemix plan`: run a study up to its cohort, and forecast what it could show."""

from collections.abc import Iterator
from pathlib import Path

from casemix.common.errors import InputError
from casemix.common.progress import Progress
from casemix.methods.core.parallel import one_thread
from casemix.methods.standardize.planning import forecast
from casemix.reports.console import forecast_text
from casemix.reports.results import Results
from casemix.tasks import execution, standardization
from casemix.tasks.analyses import analyses

# Tried beside the study's own methods.
USUAL = ("adaptive", "layered", "hierarchical")


def plan(
    study_path: Path, out: Path, period: str | None, replicates: int, progress: Progress
) -> Iterator[str]:
    """A few paragraphs for each outcome and target."""
    context = execution.check(study_path, period, progress)
    study, context.out = context.study, out
    with context.database, one_thread():
        if not study.has_providers or study.totals:
            raise InputError("casemix plan needs patients with their providers, and this study has none.")
        for stage in (standardization.READ_TARGETS, standardization.SET_TARGETS):
            if stage.applies(study):
                stage.run(context)
        results, methods = Results.of(context.database, study, {}), {*study.estimation.methods, *USUAL}
        method = study.estimation.method
        todo = list(analyses(context, method=method, stored=(), kinds=False, inference=study.inference))
        progress.start("Simulate")
        found = [forecast(each, sorted(methods), replicates) for each in context.each(todo)]
        progress.finish()
        measures = {measure.name: measure for measure in results.measures}
        for analysis, each in zip(todo, found, strict=True):
            given = study.targets.get(analysis.target.name)
            whom = "all patients" if given is None else given.label or analysis.target.name
            yield forecast_text(each, measures[analysis.outcome.name], whom, len(analysis.cohort))
