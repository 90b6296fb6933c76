"""The tables that say when and where a study runs."""

from casemix.study.section import Section


class OperationsTables(Section):
    pass
