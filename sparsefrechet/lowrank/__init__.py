"""Matrices held as ``left @ core @ right^H``: their algebra, queries and file."""

from .matrix import LowRankMatrix, load

__all__ = ["LowRankMatrix", "load"]
