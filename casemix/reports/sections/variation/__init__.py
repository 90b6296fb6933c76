"""Whether providers really differ, and what goes with it."""

from collections.abc import Iterator

from casemix.reports.blocks import Block, Section, Text
from casemix.reports.results import Results
from casemix.reports.sections.variation import heterogeneity, provider_kinds, weight_comparison

# Each section's title, the stage whose notes belong in it, and its blocks.
PARTS = (
    ("Is the variation real?", "heterogeneity", heterogeneity.blocks),
    ("Which kinds of provider differ?", "drivers", provider_kinds.blocks),
    ("Would other weights do better?", "weight_comparison", weight_comparison.blocks),
)


def sections(results: Results) -> Iterator[Section]:
    if results.study.variation is None:
        return
    for measure in results.measures:
        for target in results.targets:
            for title, stage, blocks in PARTS:
                found = list(blocks(results, measure, target))
                # Notes alone say why an analysis has no result, but in public it may only be withheld.
                if found or not results.public:
                    found += _notes(results, stage, measure.name, target)
                if found:
                    yield Section(title, found, measure.name, target)


def _notes(results: Results, stage: str, outcome: str, target: str) -> Iterator[Block]:
    for note in results.table("notes", stage=stage, outcome=outcome, target=target).itertuples():
        yield Text(str(note.text), "warning" if note.warning else "aside")
