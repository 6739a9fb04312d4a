"""The 36 rows of Li and Li's six tables, as printed, with the right figures where they differ."""

from collections.abc import Iterator, Sequence

import hjb

_RHO = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
_D0 = "0.9531 1.8232 2.6236 3.3647 4.0546 4.7000"
_Q_05 = "29.9573 " * 6
_H_TABLE_3 = "7.2143 7.1893 7.1643 7.13933 7.11433 7.0893"

_WRONG_2 = (
    "For lam < 1/2, d0 is a local maximum, and the minimum is at q(beta), with the h of Table 3. "
    "The printed h are those of lam = 0.75."
)
_WRONG_6 = (
    "q(beta) is not the minimiser. In the first four rows it is d0; in the last two no "
    "reinsurance is best."
)


def _table(
    number: int,
    lam: float,
    settings: Sequence[tuple[float, float, float]],
    printed: tuple[str, str],
    right: tuple[str, str] | None = None,
    erratum: str = "",
) -> Iterator[hjb.Published]:
    for row, (alpha, beta, rho) in enumerate(settings):
        for column, quantity in enumerate(("retention", "objective")):
            yield hjb.Published(
                label=f"Table {number}, row {row + 1}",
                parameters={"lam": lam, "alpha": alpha, "beta": beta, "rho": rho},
                solver={"tol": 1e-10},
                report={"of": quantity},
                printed=[printed[column].split()[row]],
                reference=[right[column].split()[row]] if right else [],
                erratum=erratum,
            )


_TAILS = ((0.01, 0.005), (0.015, 0.01), (0.02, 0.01), (0.02, 0.015), (0.05, 0.03), (0.05, 0.035))

PUBLISHED = (
    *_table(
        1,
        0.25,
        [(alpha, beta, 0.1) for alpha, beta in _TAILS],
        (
            "52.9832 46.0517 46.0517 41.9971 35.0656 33.5241",
            "11.4854 10.4443 9.72506 9.69756 7.32433 7.29683",
        ),
    ),
    *_table(
        2,
        0.25,
        [(0.01, 0.05, rho) for rho in _RHO],
        (_D0, "12.9659 13.4009 13.8012 14.1717 14.5167 14.8393"),
        (_Q_05, _H_TABLE_3),
        _WRONG_2,
    ),
    *_table(3, 0.25, [(0.05, 0.05, rho) for rho in _RHO], (_Q_05, _H_TABLE_3)),
    *_table(
        4,
        0.75,
        [(0.05, 0.01, rho) for rho in _RHO],
        (_D0, "16.9895 17.4245 17.8247 18.1953 18.5403 18.8629"),
    ),
    *_table(
        5,
        0.75,
        [(0.01, 0.08, rho) for rho in _RHO],
        (_D0, "11.7909 12.2259 12.6261 12.9967 13.3416 13.6642"),
        (_D0, "11.7909 12.2259 12.6261 12.9967 13.3416 13.6643"),
        "The last digit is misprinted.",
    ),
    *_table(
        6,
        0.75,
        [(tail, tail, 0.1) for tail in (0.01, 0.02, 0.03, 0.04, 0.8, 0.9)],
        (
            "46.0517 39.1202 35.0656 32.1888 2.2314 1.05361",
            "34.5938 29.4502 26.4642 24.3616 6.0736 5.7402",
        ),
        ("0.9531 " * 4 + "inf inf", "16.98948 15.25661 14.24295 13.52374 1.67358 0.79020"),
        _WRONG_6,
    ),
)
