"""The table that asks for treatment effects in subgroups."""

from casemix.study.section import Section


class SubgroupsTables(Section):
    @property
    def has_subgroups(self) -> bool:
        return False
