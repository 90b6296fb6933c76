"""The table that asks whether providers really differ, and why."""

from casemix.study.section import Section


class VariationTables(Section):
    pass
