"""What the two-state models share."""

from problems._control.shared import require


def correlated(rho: float) -> list[list[float | str]]:
    """Return the correlation matrix of two states, once the parameter `rho` is checked."""
    require(-1 < rho < 1, "rho", rho, "strictly between -1 and 1")
    return [[1, "rho"], ["rho", 1]]
