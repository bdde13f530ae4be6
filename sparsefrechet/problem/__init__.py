"""What is to be computed: a question about f at an operator, with a tolerance and a memory budget."""

from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from ..functions import Function, at_time
from ..operators.directions import Directions
from ..operators.operator import Operator
from ..support.progress import Progress
from .options import Options
from .questions import Action, Part, Question, Value

Asked = TypeVar("Asked", bound=Question)


@dataclass(frozen=True)
class Problem:
    """A checked question about f at A."""

    f: Function
    operator: Operator
    question: Question
    options: Options
    # Whether f, A and the question's own data are all real.
    real: bool
    progress: Progress = field(default_factory=Progress)
    # The bytes that factorisations may take, if they are kept for later solves.
    budget: float = 0.0

    @property
    def order(self) -> int:
        return self.question.order

    @property
    def workers(self) -> int:
        return self.options.threads

    def zero(self) -> Value:
        return self.question.zero(self.operator.n, float if self.real else complex)

    def asked(self, kind: type[Asked]) -> Asked:
        """Return the question, which the planner's table has made sure is of this kind."""
        return cast(Asked, self.question)

    @property
    def directions(self) -> Directions:
        return self.asked(Action).directions

    @property
    def block(self) -> np.ndarray | None:
        return self.question.block

    @property
    def times(self) -> np.ndarray | None:
        return self.question.times

    @property
    def output_times(self) -> np.ndarray:
        """The times, or the single time 1 for a question that has none."""
        return np.ones(1) if self.times is None else self.times

    @property
    def columns(self) -> int:
        """The columns of the block; a whole derivative counts as the action on the identity."""
        return self.operator.n if self.block is None else self.block.shape[1]

    def of(self, part: Part) -> "Problem":
        return replace(self, f=self.f if part.time == 1 else at_time(self.f, part.time), question=part.question)

    def at_each_time(self) -> list["Problem"]:
        return [self] if self.times is None else list(map(self.of, self.question.parts()))
