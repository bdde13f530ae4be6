"""Time the gradient of a pulse beside qutip-qtrl's GRAPE, and that of a panel likelihood beside JAX's dense expm.

It needs the extra [jax], and qutip-qtrl for the pulses. The exit status is 1 if an answer is wrong or flagged.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import sparsefrechet as sf
from tests.oracle import relative_error

from .claims import agreement, best_time, report
from .reference import print_table

# qutip-qtrl keeps the step in single precision, in which this one is exact.
STEP = 1 / 16
MAX_ERROR = 3e-8


class Job(NamedTuple):
    name: str
    rows: int
    ours: Callable[[], np.ndarray]
    peer: Callable[[], np.ndarray]


def _grape(parts: list[Any], b: np.ndarray, target: np.ndarray, pulse: np.ndarray, **kinds: str) -> Callable:
    """Return the gradient of qutip-qtrl's fidelity error. Its set-up is not timed."""
    from qutip import Qobj
    from qutip_qtrl.pulseoptim import create_pulse_optimizer

    drift, *controls = (Qobj(each.toarray()) for each in parts)
    optimizer = create_pulse_optimizer(drift, controls, Qobj(b), Qobj(target), len(pulse), STEP * len(pulse), **kinds)
    dynamics = optimizer.dynamics
    dynamics.initialize_controls(pulse)

    def gradient() -> np.ndarray:
        dynamics.flag_system_changed()
        return dynamics.fid_computer.get_fid_err_gradient()

    return gradient


def _pulse(spins: int, slices: int, loss: float) -> Job:
    """Two fields act on the first spin of a chain. With a `loss` it also decays, and the state is a density matrix."""
    rng, rest = np.random.default_rng(0), sp.eye_array(2 ** (spins - 1))
    x, z, lower = (sp.kron(each, rest) for each in ([[0, 1.0], [1, 0]], [[1.0, 0], [0, -1]], [[0, 1.0], [0, 0]]))
    parts, eye = [sf.gallery.spin_chain(spins), x, z], sp.eye_array(2**spins)
    b, target = np.eye(2**spins)[1], rng.standard_normal(2**spins) / 2 ** (spins / 2)
    generators, pulse = [-1j * each for each in parts], rng.uniform(-1, 1, (slices, 2))
    if loss:
        generators = [sp.kron(eye, each) - sp.kron(each.T, eye) for each in generators]
        generators[0] += loss * (sp.kron(lower, lower) - sp.kronsum(lower.T @ lower, lower.T @ lower) / 2)
        b, target = np.kron(b, b), np.kron(target, target)
    target /= np.linalg.norm(target)
    terms, amplitudes = [sp.csr_array(STEP * each) for each in generators], np.column_stack([np.ones(slices), pulse])

    def ours() -> np.ndarray:
        end = sf.propagate(terms, amplitudes, b)
        u = (end - target) / len(b) if loss else -target * np.exp(1j * np.angle(target @ end))
        return sf.propagate_gradient(terms, amplitudes, u, b).real[:, 1:]

    peer = _grape(generators if loss else parts, b, target, pulse, dyn_type="GEN_MAT" if loss else "UNIT")
    return Job(f"{spins} spin(s){' with loss' * bool(loss)}, {slices} slices", len(b), ours, peer)


def _panel(subjects: int, states: int) -> Job:
    """Each subject moves along a line of states at rates of its own."""
    rng, start = np.random.default_rng(0), np.append(np.arange(states - 1), np.arange(1, states))
    places = np.concatenate([np.roll(start, states - 1), start]), np.tile(start, 2)
    first, gaps = rng.integers(states - 1, size=subjects), rng.gamma(3, 0.4, (subjects, 1))
    doses = rng.standard_normal((subjects, 2))

    def gradient(action: Callable) -> Callable[[], np.ndarray]:
        def likelihood(effects: jax.Array) -> jax.Array:
            rates = gaps * jnp.exp(doses @ effects)
            p = jax.vmap(action)(jnp.hstack([rates, -rates]), np.eye(states)[first])
            return jnp.log(p[np.arange(subjects), first + 1]).sum()

        compiled = jax.jit(jax.grad(likelihood))
        return lambda: np.array(compiled(np.full((2, len(start)), 0.2)))

    ours = gradient(lambda values, b: sf.jax.action("exp", values, places, b, entrywise=True))
    peer = gradient(lambda values, b: jax.scipy.linalg.expm(jnp.zeros((states, states)).at[places].add(values)) @ b)
    return Job(f"Panel of {subjects:,} subjects", states, ours, peer)


def jobs(quick: bool) -> Iterator[Job]:
    if find_spec("qutip_qtrl"):
        sizes = [(2, 0.0), (2, 0.1)] if quick else [(2, 0.0), (5, 0.0), (7, 0.0), (3, 0.1)]
        yield from (_pulse(spins, 10 if quick else 200, loss) for spins, loss in sizes)
    else:
        print("The pulses are left out: qutip-qtrl is not installed.\n")
    yield from [_panel(20, 3)] if quick else [_panel(2000, 3), _panel(2000, 12)]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.loops", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check the answers, on small models")
    quick, rows, claims = parser.parse_args(argv).quick, [], []
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="error", category=sf.AccuracyWarning):
        for job in jobs(quick):
            job.ours(), job.peer()
            (found, ours), (expected, theirs) = (best_time(each, 0.0 if quick else 2.0) for each in job[2:])
            with threadpool_limits(1):
                theirs = min(theirs, best_time(job.peer, 0.0 if quick else 2.0)[1])
            rows.append([job.name, f"{job.rows:,}", f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}"])
            claims.append(agreement(job.name, relative_error(found, expected), MAX_ERROR))
    print_table(["Gradient", "Rows", "Time", "The peer", "The peer over it"], rows)
    print()
    return report(claims)


if __name__ == "__main__":
    sys.exit(main())
