"""The study file's schema."""

from casemix.study.loading import load_study
from casemix.study.schema import Study

__all__ = ["Study", "load_study"]
