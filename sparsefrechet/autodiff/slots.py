"""What JAX and PyTorch differentiate. For a matrix with the entries a,

    phi = the sum over the times t of trace(u_t^T L_t(a; e_1..e_k) b)

is linear in u, in b and in each e. An operation leaves one of these slots open, and returns the gradient of phi by it.
Its transpose fills that slot and opens another, and a change of a is one more e. So the family is closed.
A mass matrix M is like a, and its changes are the slots m. The null vectors N are constant.

Each array has a first axis for a batch, of length one where all members share it. Then come times, rows and columns
for u, rows and columns for b and N, and entries for the others. The times are an array too; a call without any has
the one time 1.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ..errors import InputError

# The order of the operands.
ORDER = "ubemMN"


class _Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


Array = TypeVar("Array", bound=_Shaped)


@dataclass(frozen=True)
class Slots(Generic[Array]):
    """The name of the open slot, and the other arrays with a letter of ORDER for each."""

    open: str
    names: str
    arrays: tuple[Array, ...]

    @staticmethod
    def named(open_slot: str, pairs: Iterable[tuple[str, Array]]) -> "Slots[Array]":
        names, arrays = zip(*sorted(pairs, key=lambda pair: ORDER.index(pair[0])), strict=True)
        return Slots(open_slot, "".join(names), arrays)

    @staticmethod
    def of(layout: str, arrays: Sequence[Array]) -> "Slots[Array]":
        first, last = "ub".replace(layout[0], ""), layout[1:]
        return Slots(layout[0], first.ljust(len(arrays) - len(last), "e") + last, tuple(arrays))

    @property
    def layout(self) -> str:
        """The open slot, and the names that follow the last e. Saved graphs hold this."""
        return self.open + self.names.lstrip("ube")

    def __getitem__(self, names: str) -> list[Array]:
        return [each for name, each in zip(self.names, self.arrays, strict=True) if name in names]

    def result_shape(self, entries: int, times: int) -> tuple[int, ...]:
        """Return the shape of one member of the result, for so many entries of A and so many times."""
        block = tuple(self.arrays[0].shape[-2:])
        return {"u": (times, *block), "b": block}.get(self.open, (entries,))

    def _varied(self, place: int | None) -> tuple[str, list[tuple[str, Array]]]:
        """Return the slot for a change of the array at this place, or with None of a, and the arrays that stay."""
        name = "e" if place is None else self.names[place]
        if name == "N":
            raise InputError("nullspace cannot be differentiated; detach it, or stop its gradient")
        pairs = enumerate(zip(self.names, self.arrays, strict=True))
        return name.lower(), [pair for at, pair in pairs if at != place or name == "M"]

    def along(self, place: int | None, tangent: Array) -> "Slots[Array]":
        """Return the derivative along a change of the array at this place; with None, of a."""
        name, others = self._varied(place)
        return Slots.named(self.open, [*others, (name, tangent)])

    def transposed(self, place: int | None, cotangent: Array) -> "Slots[Array]":
        """Fill the open slot, and open that for a change of the array at this place; with None, of a."""
        name, others = self._varied(place)
        return Slots.named(name, [*others, (self.open, cotangent)])
