"""Currencies: in an amount, in its cell's format, in a column of their own, or in the heading."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .cells import SAMPLE, Row, as_text, cell_at, is_ditto, plain
from .options import Options

_CODES = (
    "AED ARS ATS AUD BDT BEF BGN BHD BRL CAD CHF CLP CNY COP CZK DEM DKK DZD EGP ESP EUR FIM FRF "
    "GBP GHS HKD HRK HUF IDR ILS INR ISK ITL JOD JPY KES KRW KWD KZT LKR MAD MUR MXN MYR NGN NLG "
    "NOK NZD OMR PEN PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB TND TRY TWD TZS UAH UGX USD "
    "UYU VND XAF XOF ZAR"
)
# The Japanese and Korean code pages show a backslash as their currency's sign.
_WORDS = r"euros? [dns]?kr\.? S?Fr\.? Rs\.? Rp R RM DM TL Ft lei zł Kč руб\.? 元 円 원 \\"
_SIGN = r"[$£¤¥\u20a0-\u20c0￥￡＄฿]"
CURRENCY = rf"(?:[A-Z]{{0,3}}{_SIGN}|{'|'.join([*_CODES.split(), *_WORDS.split()])})"
"""A pattern, to be matched in any case, for what may stand beside an amount."""

# Only spellings that leave no doubt. A plain $ beside CAD, or kr beside SEK, may be another.
_SAME = {
    spelling: code
    for code, *spellings in map(
        str.split,
        (
            *("EUR € EURO EUROS", "GBP £ ￡", "USD US$", "CAD C$ CA$", "AUD A$ AU$", "BRL R$"),
            *("CHF SFR", "DKK DKR", "NOK NKR", "SEK SKR", "PLN ZŁ", "CZK KČ", "HUF FT", "DEM DM"),
            *("RUB ₽ РУБ", "INR ₹", "JPY 円", "KRW ₩ 원", "CNY RMB", "TRY ₺ TL", "ILS ₪"),
        ),
    )
    for spelling in spellings
}
_OF_SEVERAL = ("$", "¥", "￥", "KR", "RS", "₨", "R", "FR")  # signs that only a locale tells apart
_IN_TEXT = re.compile(
    rf"(?<![^\W\d_])[kmt]?(?:{'|'.join(_CODES.split())}|euros?)(?![^\W\d_])|[A-Z]{{0,2}}{_SIGN}",
    re.IGNORECASE,
)
# A cell that holds a unit alone. A scale, such as thousands, mixes amounts as a currency does.
_UNIT = re.compile(
    rf"(?-i:[km]|mn|bn)|mio\.?|tsd\.?|(?:thousand|million)s?|(?!R$)[kmt]?{CURRENCY}"
    r"|(?:\w+\.? ){0,2}(?:dollar|pound|franc|peso|rupee|euro)s?|sterling|yen|yuan",
    re.IGNORECASE,
)
_HEADING = re.compile(
    r"currency|ccy|^curr?\.?$|w(?:ä|ae)hrung|whg|devise|monnaie|moneda|moeda|divisa|[vw]aluu?tt?a"
    r"|валюта|币种|通貨"
)


class Mention(NamedTuple):
    """The first row that names a currency, and how many do."""

    row: int
    rows: int


def canonical(spelling: str) -> str:
    """Return one name for the spellings of a currency."""
    spelling = spelling.strip().upper().rstrip(".")
    return _SAME.get(spelling, spelling)


def in_format(number_format: str) -> str:
    """Return the currency, if any, that a workbook's format shows beside a positive number."""
    positive = number_format.split(";")[0]
    if tagged := re.search(r"\[\$([^\]-]+)-?([^\]]*)", positive):  # [$€-407], with a locale
        name, locale = canonical(tagged[1]), tagged[2].upper().lstrip("0")
        return f"{name}-{locale}" if locale and name in _OF_SEVERAL else name
    shown = re.sub(r"\[[^\]]*\]|[_*].|[\"\\]|General", "", positive)
    words = re.findall(r"[^\s#0?,.()+-]+", shown)
    return next((canonical(w) for w in words if re.fullmatch(CURRENCY, w, re.IGNORECASE)), "")


def in_heading(heading: str) -> str:
    """Return the currency, if any, that a heading such as ``Loss (EUR)`` names."""
    return canonical(found[0]) if (found := _IN_TEXT.search(heading)) else ""


def without_currency(heading: str) -> str:
    """Return a heading less the currency that it names."""
    return _IN_TEXT.sub("", heading)


def unit_columns(header: Sequence[Any], body: list[Row], loss: int) -> list[int]:
    """Return the columns that give each row's currency, by their heading or by what they hold."""
    found = []
    for index in range(min(max([len(header), *(len(cells) for _, cells in body)]), 200)):
        texts = [as_text(cell_at(cells, index)).strip() for _, cells in body]
        texts = [text for text in texts if text and not is_ditto(text)]
        units = sum(len(text) < 30 and bool(_UNIT.fullmatch(text)) for text in texts)
        # "Amount in local currency" and "Currency rate" head numbers, not currencies.
        headed = _HEADING.search(plain(cell_at(header, index))) and all(
            re.fullmatch(r"\D*|\d{3}", text) for text in texts
        )
        codes = headed and (len(set(texts)) < len(texts) or not "".join(texts).isdigit())
        if index != loss and (codes or 2 * units > len(texts)):
            found.append(index)
    return found


def mentions_in(cells: Sequence[str], rows: Sequence[int]) -> dict[str, Mention]:
    """Return the currencies that a column of them names."""
    found: dict[str, Mention] = {}
    name = ""
    for cell, count in list(Counter(cells).items())[:SAMPLE]:  # in order of appearance
        if cell.strip() not in ("", "-") and (name := name if is_ditto(cell) else canonical(cell)):
            first, before = found.get(name) or (rows[cells.index(cell)], 0)
            found[name] = Mention(first, before + count)
    return found


def require_one(
    mentions: Mapping[str, Mention], rows: Sequence[int], heading: str, where: str, options: Options
) -> None:
    """Refuse amounts that `mentions`, found `where`, show to be in several currencies."""
    if not mentions or options.currencies == "ignore":
        return
    (name, first), *others = sorted(mentions.items(), key=lambda item: item[1].row)
    stated = in_heading(heading)
    is_code = {name, stated} <= set(_CODES.split())
    if others:
        clash = f"row {others[0][1].row} in {others[0][0]:.20}"
    elif is_code and name != stated:
        clash = f"the heading says {stated}"
    elif not stated and first.row != rows[0] and 2 * first.rows < len(rows):
        # Accountants mark the first amount alone. A mark on a few others singles them out.
        clash = "most rows name no currency"
    else:
        return
    raise options.error(
        f"row {first.row} is in {name:.20} but {clash}{where}. Convert the amounts to one "
        'currency. If they are in one already, set currencies = "ignore".'
    )
