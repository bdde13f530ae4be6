"""What the tests of JAX and PyTorch share."""

import numpy as np
from small_matrices import MATRICES

KINDS = {name: MATRICES[name] for name in ("nonsymmetric", "complex", "defective")} | {
    "repeated": np.diag([2.0, 2, 2, 1])
}
# Some entries come twice, and some are not stored.
ROWS, COLS = np.array([[3, 0, 0, 1, 1, 2, 2, 3, 0, 1, 2, 2], [3, 0, 1, 1, 2, 2, 3, 0, 1, 0, 0, 2]])
INDICES = ROWS, COLS
B = np.array([1.0, -0.5, 0.25, 2.0])

BAD_INPUT = [
    ({"values": np.ones(3)}, "one length"),
    ({"values": np.ones(12, int)}, "cannot be differentiated"),
    ({"values": np.full(12, np.nan)}, "values holds NaN"),
    ({"b": B * np.inf}, "b holds NaN"),
    ({"b": B[:3]}, "out of range"),
    ({"b": np.ones((4, 2, 2))}, "b has shape"),
    ({"indices": (ROWS - 1, COLS)}, "out of range"),
    ({"indices": (ROWS * 1.0, COLS)}, "integers"),
    ({"indices": ROWS}, "pair"),
    ({"f": "log", "times": [1.0]}, "for exp and phi"),
    ({"f": "log", "values": -np.ones(12)}, "cut"),
    ({"tolerance": 1}, "not an option"),
]


def values_of(kind):
    counts = np.zeros((4, 4))
    np.add.at(counts, INDICES, 1)
    return KINDS[kind][INDICES] / counts[INDICES]


def arguments(changes):
    return {"f": "exp", "values": values_of("nonsymmetric"), "indices": INDICES, "b": B} | changes
