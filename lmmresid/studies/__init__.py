"""Simulation studies, and the published analyses run again."""

from lmmresid.studies.size import size_study

__all__ = ["size_study"]
