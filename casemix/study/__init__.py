"""The study file's schema."""

from casemix.study.schema import Study, load_study

__all__ = ["Study", "load_study"]
