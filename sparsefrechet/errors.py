"""The errors and the warnings of the package."""


class SparseFrechetError(Exception):
    """Base class of every error that the package raises on purpose."""


class InputError(SparseFrechetError, ValueError):
    """An argument or a file is at fault."""


class SpectrumError(InputError):
    """f is not defined or not differentiable on the spectrum of A, or the result overflows."""


class DomainError(InputError):
    """The values of an argument, and not its type or shape, are what the call cannot take."""


class SolverError(InputError):
    """The solver does not suit A, is not installed, or broke down."""


class TooLargeError(InputError):
    """The request cannot fit in memory or cannot finish in reasonable time."""


class AccuracyWarning(UserWarning):
    """The answer may miss the tolerance that was asked for."""


class ReadWarning(UserWarning):
    """A file or an object was read in one of two fair ways; the message says what settles it."""
