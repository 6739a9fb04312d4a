"""From a compound Poisson surplus to the diffusion that approximates it."""

import math

import hjb


def diffusion_limit(
    *,
    rate: float,
    mean: float,
    second_moment: float,
    premium: float,
    reinsurance_premium: float | None = None,
) -> dict[str, float]:
    """Return the parameters of the diffusion limit of a compound Poisson surplus.

    Parameters
    ----------
    rate : float
        Claims per unit time.
    mean, second_moment : float
        ``E[U]`` and ``E[U**2]`` of a claim (not its variance).
    premium : float
        Income per unit time.
    reinsurance_premium : float, optional
        What the reinsurer would charge per unit time for the whole risk.

    Returns
    -------
    dict
        ``eta = premium - rate * mean``, ``sigma = sqrt(rate * second_moment)`` and, if its premium
        is given, ``theta``, the reinsurer's margin: the parameters of ``proportional-reinsurance``.
    """
    given = {"rate": rate, "mean": mean, "second_moment": second_moment, "premium": premium}
    if reinsurance_premium is not None:
        given["reinsurance_premium"] = reinsurance_premium
    for name, value in given.items():
        try:
            good = 0 < float(value) < math.inf and not isinstance(value, str)
        except (TypeError, ValueError):
            good = False
        if not good:
            raise hjb.InputError(f"{name} is {value!r}, but must be a positive, finite number.")
    if second_moment < mean**2 * (1 - 1e-12):
        raise hjb.InputError(
            f"second_moment is {second_moment:g}, below mean**2 = {mean**2:g}. "
            "If it is the variance, add mean**2."
        )
    limit = {"eta": float(premium - rate * mean), "sigma": math.sqrt(rate * second_moment)}
    if reinsurance_premium is not None:
        limit["theta"] = float(reinsurance_premium - rate * mean)
    return limit
