"""What each target asks of the data, and how ranks hold up on it and between targets."""

from collections.abc import Iterator

from casemix.reports.blocks import Section
from casemix.reports.results import Results
from casemix.reports.sections.targets import balance_cost, null_cases, ranking, shifts
from casemix.reports.standings import all_standings


def sections(results: Results) -> Iterator[Section]:
    for standings in all_standings(results):
        peers = [each for each in all_standings(results) if each.measure == standings.measure]
        parts = {
            "Who is near the top, or the bottom?": ranking.blocks(standings),
            "Does the best provider depend on the patient?": shifts.blocks(standings, peers),
            "Which kinds of patient do providers lack?": null_cases.blocks(standings),
            "What balance costs": balance_cost.blocks(standings),
        }
        for title, part in parts.items():
            if blocks := list(part):
                yield Section(title, blocks, standings.measure.name, standings.target)
