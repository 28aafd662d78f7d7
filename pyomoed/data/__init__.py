"""Measurements from the files that laboratories save."""

from pyomoed.data.table import read_table

__all__ = ["read_table"]
