"""What the tests of JAX and PyTorch share."""

import numpy as np
from pencils import triangles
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
    ({"f": "log", "times": [1.0]}, "times is for exp"),
    ({"f": "log", "values": -np.ones(12)}, "cut"),
    ({"tolerance": 1}, "not an option"),
    ({"mass": np.ones(3)}, "mass has shape"),
    ({"mass": np.ones(12)}, "not Hermitian"),
    ({"nullspace": np.ones(3)}, "nullspace has shape"),
]


def values_of(kind):
    counts = np.zeros((4, 4))
    np.add.at(counts, INDICES, 1)
    return KINDS[kind][INDICES] / counts[INDICES]


def arguments(changes):
    return {"f": "exp", "values": values_of("nonsymmetric"), "indices": INDICES, "b": B} | changes


def pencil(kind="real"):
    """Return the values of a stiffness and a mass on shared indices, the indices, and two vectors."""
    K, M = triangles(2 if kind == "complex" else 3)
    places = M.tocoo().coords
    a, mass, skew = K.toarray()[places], 20 * M.data, np.sign(places[0] - places[1]) / 20
    u, b = np.random.default_rng(0).standard_normal((2, K.shape[0]))
    if kind == "complex":
        return a + (3 + 1j) * skew, mass + 1j * skew, places, u + 1j * b, b + 0j
    return a, mass, places, u, b
