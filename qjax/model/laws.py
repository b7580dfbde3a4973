"""The laws of service, each defined once for the simulator and the samplers.

A task's work is x / rate, where x has a mean of 1. Every law gives x a density of one `Form`:

    log g(x) = constant + linear * log x - square * (log x)^2 - scale * x^power

Either `square` is 0, and `scale * x^power` is a Gamma; or `scale` is 0, and log x is normal. So a
law is one branch of `form_of`, and nothing else knows its name. The functions use `math` alone, so
that the same code runs in Python and inside Numba.
"""

import math
from typing import Any, NamedTuple

LAWS = ("exponential", "gamma", "lognormal", "weibull")
EXPONENTIAL, GAMMA, LOGNORMAL, WEIBULL = range(len(LAWS))
# The limits of a coefficient of variation. A gamma's services outrun a float's precision past 2.
LEAST_CV, MOST_CV = 0.01, 5.0


class Form(NamedTuple):
    """The coefficients of a density."""

    constant: Any
    linear: Any
    square: Any
    scale: Any
    power: Any


def form_of(law: int, cv: float) -> Form:
    """The density of a law with a mean of 1 and this coefficient of variation."""
    if law == GAMMA:
        shape = 1 / cv**2
        return Form(shape * math.log(shape) - math.lgamma(shape), shape - 1, 0.0, shape, 1.0)
    if law == LOGNORMAL:
        variance = math.log1p(cv**2)
        constant = -variance / 8 - math.log(2 * math.pi * variance) / 2
        return Form(constant, -1.5, 0.5 / variance, 0.0, 1.0)
    if law == WEIBULL:
        power = cv**-1.086  # a close guess, whose error each round then cuts to a quarter or less
        for _ in range(24):
            spread = math.lgamma(1 + 2 / power) - 2 * math.lgamma(1 + 1 / power)
            power *= (spread / math.log1p(cv**2)) ** 0.6
        scale = math.exp(power * math.lgamma(1 + 1 / power))
        return Form(math.log(power * scale), power - 1, 0.0, scale, power)
    return Form(0.0, 0.0, 0.0, 1.0, 1.0)


def log_density(form: Any, x: float) -> float:
    """log g(x)."""
    y = math.log(x)
    powered = x if form.power == 1 else math.exp(form.power * y)
    return form.constant + y * (form.linear - form.square * y) - form.scale * powered


def log_survival(form: Any, x: float, bias: int) -> float:
    """The log of the chance of more than x, if a draw is picked in proportion to itself^bias."""
    if form.square == 0:
        shape = (form.linear + 1 + bias) / form.power
        return log_gamma_tail(shape, form.scale * x**form.power)
    z = (math.log(x) - (form.linear + 1 + bias) / (2 * form.square)) * math.sqrt(form.square)
    if z < 0:
        return math.log1p(-math.erfc(-z) / 2)
    return math.log(math.erfc(z) / 2) if z < 20 else log_gamma_tail(0.5, z * z) - math.log(2)


def log_moments(form: Any) -> tuple[float, float]:
    """The mean and standard deviation of log x, roughly."""
    if form.square > 0:
        return (form.linear + 1) / (2 * form.square), math.sqrt(0.5 / form.square)
    shape = (form.linear + 1) / form.power
    mean = math.log((shape + 0.5) / form.scale) - 1 / shape
    return mean / form.power, math.sqrt(1 / shape**2 + 1 / (shape + 0.5)) / form.power


def log_gamma_tail(shape: float, z: float) -> float:
    """The log of the chance that a Gamma of rate 1 passes z, which Numba lacks.

    Below the mean it sums the series of the other side, and above it Legendre's continued fraction.
    """
    if not 0 < z < math.inf:
        return -z
    front = shape * math.log(z) - z - math.lgamma(shape)
    if z < shape + 1:
        total = term = 1 / shape
        while term > 1e-16 * total:
            shape += 1
            term *= z / shape
            total += term
        return math.log1p(-total * math.exp(front))
    fraction = upper = z + 1 - shape
    lower, change, n = 0.0, 0.0, 0
    while abs(change - 1) > 1e-14:
        n += 1
        top, bottom = n * (shape - n), z + 1 - shape + 2 * n
        upper, lower = bottom + top / upper, 1 / (bottom + top * lower)
        change = upper * lower
        fraction *= change
    return front - math.log(fraction)
