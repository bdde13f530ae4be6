"""The report that comes with every result."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Info:
    """How a result was computed and how far it can be trusted.

    Attributes
    ----------
    converged : bool or None
        Whether the tolerance was met. None where there was no error control.
    error_estimate : float or None
        Estimated relative error in the Frobenius norm; may be infinite.
    message : str
        Why the tolerance was not met; empty otherwise.
    function, order
        The name of f and the order of the derivative.
    method : str
        The method that gave the result, such as ``"quadrature"``; ``"none"`` for a zero by structure.
    attempts : tuple of (str, str)
        What else was tried: each method, and why its answer was left.
    solver, solver_reason : str
        The solver that ran, or ``"none"`` if nothing was solved, and why.
    rule, nodes
        The quadrature rule, and its node count before conjugate pairs are folded.
    factorizations, products : int
        Factorisations (or AMG set-ups) that this call made, and its products of A with a vector.
    timings : dict
        Seconds by stage; ``"total"`` is the whole call.
    history : tuple of (int, float)
        Node count and error estimate of each round of the error control.
    contour, enclosure : tuple of complex
        The nodes of the last rule, and points that outline the spectrum; thinned to a few hundred.
    """

    converged: bool | None = None
    error_estimate: float | None = None
    message: str = ""
    function: str = ""
    order: int = 0
    solver: str = ""
    solver_reason: str = ""
    rule: str = ""
    nodes: int = 0
    factorizations: int = 0
    timings: dict[str, float] = field(default_factory=dict)
    history: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    contour: tuple[complex, ...] = field(default=(), repr=False)
    enclosure: tuple[complex, ...] = field(default=(), repr=False)
    method: str = ""
    products: int = 0
    attempts: tuple[tuple[str, str], ...] = field(default=(), repr=False)
