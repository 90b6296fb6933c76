"""One outcome's subgroup tables, with the names that a reader knows."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from casemix.conditions import describe
from casemix.errors import listing
from casemix.methods.subgroups.subgroup_options import OVERALL
from casemix.reports.results import Measure, Results
from casemix.study.subgroups import Subgroups


@dataclass(frozen=True)
class SubgroupTables:
    results: Results
    settings: Subgroups
    measure: Measure

    @property
    def treatment(self) -> str:
        settings = self.settings
        if settings.label:
            return settings.label
        if settings.providers:
            return f"care at provider {listing(settings.providers)}"
        if settings.providers_where:
            return f"care at a provider whose {describe(settings.providers_where)}"
        return f"{settings.treatment}{f' = {listing(settings.treated)}' if settings.treated else ''}"

    @cached_property
    def labels(self) -> dict[str, str]:
        names = self.results.table("subgroup_effects", outcome=self.measure.name)["subgroup"].unique()
        given = {name: group.label for name, group in self.settings.groups.items()} | {
            OVERALL: "All patients"
        }
        labels = {name: given.get(name) or name for name in names}
        # A chart would draw two subgroups with one label on one line.
        return labels if len(set(labels.values())) == len(labels) else {name: name for name in names}

    def rows(self, table: str, method: str | None = None) -> pd.DataFrame:
        """For the main method, unless another is named. Subgroups gain a `label`."""
        frame = self.results.table(table, outcome=self.measure.name, method=method or self.settings.method)
        return frame.assign(label=frame["subgroup"].map(self.labels)) if "subgroup" in frame else frame
