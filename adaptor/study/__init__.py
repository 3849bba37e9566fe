"""The study file, as pydantic models."""

from adaptor.study.file import load
from adaptor.study.model import Study

__all__ = ["Study", "load"]
