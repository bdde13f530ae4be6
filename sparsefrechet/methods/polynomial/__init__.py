"""Methods that need products with A only."""

from ..contract import Method
from . import series

GRADED_SERIES = Method("polynomial", series.cost, series.run)
