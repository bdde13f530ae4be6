"""What JAX and PyTorch differentiate. For a matrix with the entries a,

    phi = the sum over the times t of trace(u_t^T L_t(a; e_1..e_k) b)

is linear in u, in b and in each e. An operation leaves one of these slots open, and returns the gradient of phi by it.
Its transpose fills that slot and opens another, and a change of a is one more e. So the family is closed.

Each array has a first axis for a batch, of length one where all members share it. Then come times, rows and columns
for u, rows and columns for b, and entries for the others. The times are an array too; a call without any has the one
time 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar


class _Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


Array = TypeVar("Array", bound=_Shaped)


@dataclass(frozen=True)
class Slots(Generic[Array]):
    """The open one of u and b is None. If neither is, one more e is open."""

    u: Array | None
    b: Array | None
    e: tuple[Array, ...] = ()

    @staticmethod
    def of(open_slot: str, arrays: Sequence[Array]) -> "Slots[Array]":
        rest = list(arrays)
        u, b = (None if open_slot == name else rest.pop(0) for name in "ub")
        return Slots(u, b, tuple(rest))

    @property
    def open(self) -> str:
        return "u" if self.u is None else "b" if self.b is None else "e"

    @property
    def arrays(self) -> list[Array]:
        return [each for each in (self.u, self.b, *self.e) if each is not None]

    def result_shape(self, entries: int, times: int) -> tuple[int, ...]:
        """Return the shape of one member of the result, for so many entries of A and so many times."""
        block = tuple(self.arrays[0].shape[-2:])
        return {"u": (times, *block), "b": block, "e": (entries,)}[self.open]

    def with_one(self, place: int, array: Array) -> "Slots[Array]":
        return Slots.of(self.open, [array if at == place else each for at, each in enumerate(self.arrays)])

    def along(self, direction: Array) -> "Slots[Array]":
        return replace(self, e=(*self.e, direction))

    def transposed(self, place: int | None, cotangent: Array) -> "Slots[Array]":
        """Fill the open slot, and open the one at this place of `arrays`; with None, open a new e."""
        names = [name for name in "ub" if name != self.open] + ["e"] * len(self.e)
        filled = [pair for at, pair in enumerate(zip(names, self.arrays, strict=True)) if at != place]
        filled.append((self.open, cotangent))
        return Slots(dict(filled).get("u"), dict(filled).get("b"), tuple(each for name, each in filled if name == "e"))
