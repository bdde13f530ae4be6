"""What JAX and PyTorch differentiate. For a matrix with the entries a,

    phi = the sum over the times t of trace(u_t^T L_t(a; e_1..e_k) b)

is linear in u, in b and in each e. An operation leaves one of these slots open, and returns the gradient of phi by it.
Its transpose fills that slot and opens another, and a change of a is one more e. So the family is closed.
A mass matrix M is like a, and its changes are the slots m. The null vectors N are constant.
A derivative by a time is the same operation with one more mark.

For a trace, L_t is replaced by its trace, a matrix of one row.
For a product of slices, a holds the amplitudes and the constant T the entries of the terms. The times are then the
numbers of the slices after which x is wanted.
Each array has a first axis for a batch, of length one where all members share it. Then come times, rows and columns
for u, rows and columns for b and N, and entries for the others. The times are an array too, perhaps with an axis
for the columns; a call without any has the one time 1.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

from ..errors import InputError

# The order of the operands.
ORDER = "ubemMNT"
# The marks of a derivative by time, and of a b that is a change of b.
LATER, SIGNED = "'", "~"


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
    marks: str = ""

    @staticmethod
    def named(open_slot: str, pairs: Iterable[tuple[str, Array]], marks: str = "") -> "Slots[Array]":
        names, arrays = zip(*sorted(pairs, key=lambda pair: ORDER.index(pair[0])), strict=True)
        return Slots(open_slot, "".join(names), arrays, marks)

    @staticmethod
    def of(layout: str, arrays: Sequence[Array]) -> "Slots[Array]":
        first, last = "ub".replace(layout[0], ""), layout[1:].rstrip(LATER + SIGNED)
        return Slots(
            layout[0], first.ljust(len(arrays) - len(last), "e") + last, tuple(arrays), layout[1 + len(last) :]
        )

    @property
    def layout(self) -> str:
        """The open slot, the names that follow the last e, and the marks. Saved graphs hold this."""
        return self.open + self.names.lstrip("ube") + self.marks

    def __getitem__(self, names: str) -> list[Array]:
        return [each for name, each in zip(self.names, self.arrays, strict=True) if name in names]

    def result_shape(self, entries: int, times: int) -> tuple[int, ...]:
        """Return the shape of one member of the result, for so many entries of A and so many times."""
        block = tuple(self.arrays[0].shape[-2:])
        return {"u": (times, *block), "b": block}.get(self.open, (entries,))

    def _varied(self, place: int | None) -> tuple[str, list[tuple[str, Array]]]:
        """Return the slot for a change of the array at this place, or with None of a, and the arrays that stay."""
        name = "e" if place is None else self.names[place]
        if name in "NT":
            what = "nullspace" if name == "N" else "a term"
            raise InputError(f"{what} cannot be differentiated; detach it, or stop its gradient")
        pairs = enumerate(zip(self.names, self.arrays, strict=True))
        return name.lower(), [pair for at, pair in pairs if at != place or name == "M"]

    def along(self, place: int | None, tangent: Array) -> "Slots[Array]":
        """Return the derivative along a change of the array at this place; with None, of a."""
        name, others = self._varied(place)
        return Slots.named(self.open, [*others, (name, tangent)], self.marks + SIGNED * (name == "b"))

    def transposed(self, place: int | None, cotangent: Array) -> "Slots[Array]":
        """Fill the open slot, and open that for a change of the array at this place; with None, of a."""
        name, others = self._varied(place)
        return Slots.named(name, [*others, (self.open, cotangent)], self.marks + SIGNED * (self.open == "b"))

    def later(self, weights: Any = None) -> "Slots[Array]":
        """Return the derivative by the times; where they are added up, with these `weights` on u."""
        arrays = self.arrays if weights is None else (self.arrays[0] * weights, *self.arrays[1:])
        return replace(self, arrays=arrays, marks=self.marks + LATER)

    def folded(self, shared: Sequence[Array], times: Any, broadcast: Any) -> tuple[Any, "Slots[Array]"]:
        """For a gradient that will be added up over the members: make them columns, if they differ in no more.

        Return the times and the slots. `broadcast` is the framework's `broadcast_to`.
        """
        members = max(each.shape[0] for each in (times, *self.arrays))
        if self.open not in "em" or members == 1 or any(each.shape[0] != 1 for each in (*shared, *self.arrays[2:])):
            return times, self

        def side_by_side(each: Any) -> Any:
            whole = broadcast(each, (members, *each.shape[1:-1], self.arrays[0].shape[-1]))
            moved = whole[None].swapaxes(1, 2).swapaxes(2, 3) if len(each.shape) == 4 else whole[None].swapaxes(1, 2)
            return moved.reshape(*moved.shape[:-2], -1)

        if times.shape[0] > 1 or len(times.shape) == 3:
            times = side_by_side(by_columns(times))
        return times, replace(self, arrays=(*map(side_by_side, self.arrays[:2]), *self.arrays[2:]))


def by_columns(times: Any) -> Any:
    return times if len(times.shape) == 3 else times[..., None]
