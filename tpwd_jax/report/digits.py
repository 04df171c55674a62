"""How much is shown: enough digits in any units, but no more than the error supports."""

import math

import numpy as np

_MOST_DIGITS = 8
_LEAST_PLAIN, _MOST_PLAIN = -4, 8  # powers of ten that are written without an exponent


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def estimate_format(estimate: float, std_error: float) -> str:
    """The format of an estimate and its interval: down to the error's second digit at least."""
    sizes = [abs(value) for value in (estimate, std_error) if math.isfinite(value) and value]
    if not sizes:
        return "z.3f"
    first = _power(max(sizes))
    last = _power(std_error) - 1 if 0 < std_error < math.inf else first - 2
    last = max(last, first - _MOST_DIGITS + 1)
    if not _LEAST_PLAIN <= first <= _MOST_PLAIN:
        return f"z.{max(first - last, 2)}e"
    return f"z.{max(-last, 3) if last < -1 else max(1 - last, 0)}f"


def with_error(estimate: float, std_error: float, decimals: int | None = None) -> tuple[str, str]:
    """("0.730", "(0.039)"). `decimals` overrides the choice of digits."""
    if math.isnan(estimate):
        return "NaN", "(-)"
    style = estimate_format(estimate, std_error) if decimals is None else f"z.{decimals}f"
    error = format(std_error, style)
    if math.isnan(std_error):
        error = "-"
    elif decimals is None and (style.endswith("e") or (std_error and not float(error))):
        error = f"{std_error:.1e}"
    return format(estimate, style), f"({error})"


def p_value(p: float) -> str:
    return "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def figure(value: float, digits: int = 4) -> str:
    """A number that has no standard error."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:z#.{digits}g}"


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the items, spread over all of them."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]
