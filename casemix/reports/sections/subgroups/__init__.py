"""Treatment effects in subgroups."""

from collections.abc import Iterator

from casemix.reports.blocks import Section
from casemix.reports.results import Results
from casemix.reports.sections.subgroups import arm_balance, details, effects
from casemix.reports.sections.subgroups.labelled_tables import SubgroupTables


def sections(results: Results) -> Iterator[Section]:
    settings = results.study.subgroups
    if settings is None or not results.has("subgroup_effects"):
        return
    for measure in results.measures:
        view = SubgroupTables(results, settings, measure)
        blocks = [*effects.blocks(view), *arm_balance.blocks(view), *details.blocks(view)]
        yield Section(f"The effect of {view.treatment} in subgroups", blocks, measure.name)
