"""The report that comes with every result."""

from dataclasses import dataclass, field
from typing import Any

from .support.facts import as_html, as_text

# How the reason starts for a method that was never tried.
UNFIT = "does not apply: "


@dataclass(frozen=True)
class Info:
    """How a result was computed and how far it can be trusted.

    Attributes
    ----------
    converged : bool or None
        Whether the tolerance was met. None where there was no error control.
    error_estimate : float or None
        Estimated relative error in the Frobenius norm; may be infinite.
    rtol : float or None
        The relative tolerance that was asked for, if there was error control.
    message : str
        Why the tolerance was not met; empty otherwise.
    function, order
        The name of f and the order of the derivative.
    method : str
        The method that gave the result, such as ``"quadrature"``; ``"none"`` for a zero by structure.
    attempts : tuple of (str, str)
        Each other method, and why its answer was left or why it does not apply.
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
    rtol: float | None = None

    def _accuracy(self) -> str:
        estimate = "" if self.error_estimate is None else f"estimated relative error {self.error_estimate:.1e}"
        tolerance = "tolerance" if self.rtol is None else f"tolerance {self.rtol:.1e}"
        verdict = {True: f"{tolerance} met", False: f"{tolerance} MISSED", None: "error not checked"}[self.converged]
        return ", ".join(filter(None, [verdict, estimate]))

    def _facts(self) -> dict[str, str]:
        work = {"factorisations": self.factorizations, "products with A": self.products}
        seconds = [f"{self.timings['total']:.3g} s"] if "total" in self.timings else []
        facts = {
            "function": self.function and f"{self.function}, derivative of order {self.order}",
            "accuracy": self._accuracy(),
            "cause": self.message,
            "method": ", ".join(name for name in (self.method, self.solver) if name not in ("", "none")),
            "chosen as": self.solver_reason,
            "rule": f"{self.rule}, {self.nodes} nodes or terms" if self.nodes else "",
            "work": ", ".join(seconds + [f"{name}: {count:,}" for name, count in work.items() if count]),
            "also tried": "; ".join(f"{method} ({why})" for method, why in self.attempts if not why.startswith(UNFIT)),
        }
        return {heading: text for heading, text in facts.items() if text}

    def __str__(self) -> str:
        return as_text(self._facts())

    def _repr_html_(self) -> str:
        return as_html("Info", self._facts())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))
