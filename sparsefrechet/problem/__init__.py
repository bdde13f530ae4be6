"""What is to be computed: the matrix, the directions, the question about them, and the options."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ..functions import Function, at_time
from ..support.progress import Progress
from ..support.threads import available_cores
from .directions import Directions
from .matrix import Matrix
from .options import Options
from .questions import Action, Derivative, Question, Value

if TYPE_CHECKING:
    from ..solvers import Workspace


@dataclass(frozen=True)
class Problem:
    """A checked question about f at A. The workspace holds A, and what has been found out about it."""

    f: Function
    workspace: "Workspace"
    question: Question
    options: Options
    # Whether f, A and the question's own data are all real.
    real: bool
    progress: Progress = field(default_factory=Progress)

    @property
    def matrix(self) -> Matrix:
        return self.workspace.matrix

    @property
    def order(self) -> int:
        return self.question.order

    @property
    def workers(self) -> int:
        return self.options.workers or available_cores()

    def zero(self) -> Value:
        return self.question.zero(self.matrix.n, float if self.real else complex)

    @property
    def directions(self) -> Directions:
        assert isinstance(self.question, Derivative | Action)
        return self.question.directions

    @property
    def block(self) -> np.ndarray | None:
        """The vectors that the derivative multiplies, if an action is asked for."""
        return self.question.block if isinstance(self.question, Action) else None

    @property
    def times(self) -> np.ndarray | None:
        return self.question.times if isinstance(self.question, Action) else None

    def at(self, time: float) -> "Problem":
        """Return the problem for one of its times."""
        assert isinstance(self.question, Action)
        return replace(self, f=at_time(self.f, time), question=replace(self.question, times=None))
