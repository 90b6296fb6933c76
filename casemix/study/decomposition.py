"""The table that asks where an outcome's variance comes from."""

from casemix.study.section import Section


class DecompositionTables(Section):
    pass
