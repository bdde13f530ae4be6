"""Ellipses on which the Faber polynomials of A are bounded: round its numerical range, or from an induced norm."""

import numpy as np

from ...kernels.ellipse import Ellipse
from ...operators.enclosure import Box
from ...operators.operator import Operator
from ...solvers.arnoldi import PROBE_WEIGHT, PROBES
from ...support.arrays import log, norm
from ...support.probes import generator

# An ellipse meets the corners of the box where the tangent of its parameter is one of these.
TANGENTS = np.array([0.002, 0.006, 0.02, 0.04, 0.08, 0.15, 0.25, 0.4, 0.6, 0.8, 1.0])
TANGENTS = np.append(TANGENTS, 1 / TANGENTS[-2::-1])
# A centre this near the real axis, relative to the height, is moved onto it: a complex shift costs another pass.
NEARLY_REAL = 0.05
# The powers of a matrix-free A that are probed; the root of the last one makes the probes' safety factor nearly 1.
POWERS = 24


def round_box(box: Box, least: float) -> list[Ellipse]:
    """Return ellipses through the corners of the box, whose longer half-axis is at least `least`."""
    centre, width, height = box.centre, box.half.real, box.half.imag
    if abs(centre.imag) <= NEARLY_REAL * height:
        centre, height = centre.real, height + abs(centre.imag)
    if max(width, height) < least:
        width, height = (least, height) if width >= height else (width, least)
    if not (width and height):
        return [Ellipse.with_axes(centre, width, height)]
    secants = np.hypot(1, TANGENTS)
    widths, heights = (width * secants).tolist(), (height * secants / TANGENTS).tolist()
    return [Ellipse.with_axes(centre, *axes) for axes in zip(widths, heights, strict=True)]


def discs(operator: Operator, least: float) -> list[Ellipse]:
    """Return discs that hold Gershgorin's, by rows and by columns. For a generator, one gives uniformisation."""
    if operator.hermitian or not operator.has_entries:
        return []
    found, diagonal = [], operator.diagonal
    for radii, kind in zip(operator.radii, (np.inf, 1.0), strict=True):
        centre = float((diagonal.real + radii).max() + (diagonal.real - radii).min()) / 2
        found.append(Ellipse(centre, max(float((np.abs(diagonal - centre) + radii).max()), least), 0.0, kind))
    return found


def probed_disc(operator: Operator, least: float) -> Ellipse:
    """Return a disc for an A with no adjoint: ||M|| <= ||M G|| / PROBE_WEIGHT for all but 5e-5 of Gaussian G."""
    probes = generator(3).standard_normal((operator.n, PROBES))
    centre = float(np.vdot(probes, operator.apply(probes)).real / np.vdot(probes, probes))
    logs, log_size = [0.0], -np.log(PROBE_WEIGHT)
    for _ in range(POWERS):
        probes = operator.apply(probes) - centre * probes
        size = norm(probes)
        probes, log_size = probes / (size or 1.0), log_size + log(size)
        logs.append(log_size)
    # Every power is a product of POWERS-th ones and a lower one.
    radius = max(float(np.exp(logs[-1] / POWERS)), least)
    return Ellipse(centre, radius, 0.0, gain=float(np.exp((logs - np.arange(POWERS + 1) * np.log(radius)).max())))
