"""The reference likelihood in decimal arithmetic, in which nothing underflows or loses digits."""

import decimal
import math
from decimal import Decimal

import numpy as np

from tests.reference.likelihood import Likelihood, _weigher

_ARITHMETIC = decimal.Context(prec=40, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


def precise_log_likelihood(model, log, values=None, **options):
    """As `log_likelihood`, for any rates and gaps. It is slow past a dozen states in a gap."""
    likelihood = Likelihood(model, log, **options)
    parameters = likelihood.network.parameters(values)
    weigh = _weigher({key: float(value) for key, value in parameters.items()})
    with decimal.localcontext(_ARITHMETIC):
        paths = sum(float(_weight(*chain, weigh).ln()) for chain in likelihood.chains)
    return paths + sum(likelihood._arrivals(run, parameters) for run in likelihood.runs)


def _weight(initial, steps, weigh):
    vector = [Decimal(chance) for chance in initial]
    for step in steps:
        inside = np.full(step.size, Decimal(0))
        inside[step.first] = vector
        generator = np.full((step.size, step.size), Decimal(0))
        for i, j, weight in step.edges:
            generator[i, j] += Decimal(weigh(weight))
        if step.duration is None:
            inside = inside @ generator
        else:
            for i, weight in step.leaving:
                generator[i, i] -= Decimal(weigh(weight))
            inside = inside @ _exponential(generator * Decimal(step.duration))
        vector = inside[step.last]
    return sum(vector, Decimal(0))


def _exponential(matrix):
    """By scaling and squaring."""
    squarings = math.ceil(math.log2(1 + float(abs(matrix).sum(1).max()))) + 8
    small, identity = matrix / 2**squarings, np.diag([Decimal(1)] * len(matrix))
    power = identity
    for n in range(12, 0, -1):
        power = identity + small @ power / n
    for _ in range(squarings):
        power = power @ power
    return power
