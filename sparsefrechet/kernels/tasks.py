"""Tasks: kernels bound to their arguments, which `kernel.advance` calls by address on each tile of rows.

Each is compiled and cached on its own, so a call waits only for those that it uses, and only once.
"""

import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..support.jit import address_of, plain_kernel

INT, FLOAT = types.int64, types.float64
DOUBLES, INDICES, OFFSETS = map(types.CPointer, (types.float64, types.uint32, types.int32))
# A task is this many bytes: the address of its kernel, and then the arguments.
TASK_BYTES = 96


class Task(NamedTuple):
    """`packed` holds only the addresses of arrays, so `arguments` keeps them alive."""

    packed: bytes
    arguments: tuple
    kernel: "TaskKernel"


class TaskKernel:
    """A kernel of a pointer to its arguments, which have these `kinds`, and of a tile. Calling it makes a task.

    With `sizes`, a further argument is one of these, and is a constant in the machine code.
    """

    def __init__(self, *kinds: types.Type, sizes: tuple[int, ...] = (), fastmath: set[str] | bool = False) -> None:
        self.kinds, self.sizes, self.fastmath, self.address = kinds, sizes, fastmath, cache(self._address)
        self._layout = struct.Struct("q" + "".join("d" if kind == FLOAT else "q" for kind in kinds) + "q" * bool(sizes))

    def define(self, function: Callable[..., None]) -> "TaskKernel":
        tile = function.__annotations__["tile"]
        self._tile = types.NamedUniTuple(INT, len(tile._fields), tile)
        self.dispatcher = plain_kernel(function, no_cpython_wrapper=True, fastmath=self.fastmath)
        return self

    def signature(self, *size: int) -> tuple:
        return types.CPointer(types.Tuple([*self.kinds, *map(types.literal, size)])), self._tile

    def _address(self, *size: int) -> int:
        return address_of(self.dispatcher, self.signature(*size))

    def __call__(self, *arguments: Any) -> Task:
        words = (each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments)
        packed = self._layout.pack(self.address(*map(int, arguments[len(self.kinds) :])), *words)
        return Task(packed.ljust(TASK_BYTES), arguments, self)
