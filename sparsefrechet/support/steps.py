"""Generators that announce their steps, and return a result."""

from collections.abc import Generator, Iterator
from typing import Generic, TypeVar

Step = TypeVar("Step")
Result = TypeVar("Result")


class Stepwise(Generic[Step, Result]):
    """Iterate over it for the steps; afterwards it has the `result`."""

    def __init__(self, generator: Generator[Step, None, Result]) -> None:
        self._generator = generator

    def __iter__(self) -> Iterator[Step]:
        self.result = yield from self._generator

    def finish(self) -> Result:
        for _ in self:
            pass
        return self.result
