"""Solvers for the shifted systems: the contract, one file for each back end, and the choice among them."""

from .choice import NAMES, Choice, Chooser, check

__all__ = ["NAMES", "Choice", "Chooser", "check"]
