"""From the bytes of a problem file to its tables, however an editor saved it."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from hjb._errors import InputError
from hjb._text import decode

MAX_BYTES = 1_000_000
MAX_NESTING = 40

_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff\x1a")
)
# Comments and TOML's own strings come first, so that whatever is inside them is left alone.
# An unclosed string runs to the end of its line, which keeps the scan linear in the length.
_PIECES = re.compile(
    r"""(?P<kept>\#[^\n]*
      | "{3}(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z) | '{3}.*?(?:'{3,5}|\Z)
      | "(?:\\.|[^"\\\n])*"? | '[^'\n]*'?)
    | [“”„](?P<double>[^“”„"\n]*)[“”"]
    | [‘’‚](?P<single>[^‘’‚'\n]*)[‘’']
    | (?P<bare>[^\#"'“”„‘’‚]+)""",
    re.VERBOSE | re.DOTALL,
)
# TOML wants a Greek key in quotes; people write `σ = 1` and `[states.ξ]`.
_KEY = re.compile(r"(?<![\w-])[\w-]++(?=[ \t]*+[=.\]])")
_HINTS = (
    (r"^\s*```", "remove the lines of backticks, which belong to Markdown"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point and no thousands separator"),
    (r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)", "a number needs a digit on each side of its point, as 0.5"),
    (r"\d\s*%", "write a percentage as a fraction, as 0.05"),
    (r"\b(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"\b(Inf|INF|[Ii]nfinity)\b|∞", "write infinity as inf"),
    (r"=\s*\([^)]*,", "write a list in square brackets"),
    (r"^\s*[\w\"]+\s*:|\{\s*[\w\"]+\s*:", "write key = value, with an equals sign"),
    (r"\{[^}]*$", "a table in braces must close on the line where it opens"),
    (r"=\s*$", "the value is missing"),
    (r"\"[^\"]*\\", "write a path with forward slashes, or in single quotes"),
    (
        r"[=\[,]\s*(?!(inf|true|false)\b|\w+\s*=)[-+(]?[^\W\d]|=[^\"']*[\d)]\s*[*/^]",
        'a name or an expression goes in quotes, as "2*x"',
    ),
)


def read_tables(path: Path) -> dict[str, Any]:
    """Return the contents of a TOML file."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than the {MAX_BYTES:,} bytes that a problem file may have; keep "
            'claims in a file of their own and name it with { file = "claims.csv" }'
        )
    text = decode(content)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not text; save the problem as a plain TOML file")
    return parse_tables(text, str(path))


def parse_tables(text: str, source: str) -> dict[str, Any]:
    """Return the contents of TOML text; `source` names it in messages."""
    text = _PIECES.sub(_straighten, text.replace("\r\n", "\n").replace("\r", "\n"))
    too_deep = InputError(f"{source}: tables and lists are nested more than {MAX_NESTING} deep")
    # tomllib takes quadratic time and memory on a long dotted key, so look before parsing.
    outline = _PIECES.sub(lambda piece: piece["bare"] or "s", text)
    if any(key.count(".") > MAX_NESTING for key in re.split(r"[=,\n]", outline)):
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(_explain(error, text, source)) from None
    if _is_deeper(tables, MAX_NESTING):
        raise too_deep
    return tables


def _straighten(piece: re.Match[str]) -> str:
    """Undo what word processors do to quotes, minus signs and spaces."""
    if piece["double"] is not None:
        return f'"{piece["double"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    if piece["bare"] is None:
        return piece[0]
    bare = piece["bare"].translate(_SIGNS)
    return _KEY.sub(lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', bare)


def _is_deeper(item: object, levels: int) -> bool:
    if not isinstance(item, dict | list):
        return False
    children = item.values() if isinstance(item, dict) else item
    return levels == 0 or any(_is_deeper(child, levels - 1) for child in children)


def _explain(error: ValueError, text: str, source: str) -> str:
    """Turn tomllib's complaint into the line, the cause and the likely mend."""
    if not text.lstrip().startswith("#") and re.match(r"\s*\{", text):
        return f"{source}: this looks like JSON or rich text; a problem file is plain TOML"
    place = re.search(r" \(at line (\d+), column (\d+)\)$", str(error))
    lines = text.rstrip("\n").split("\n") if place is None else text.split("\n")
    number = int(place[1]) if place else len(lines)
    line = lines[number - 1][:300]
    cause = str(error).partition(" (at ")[0][:200]
    cause = cause[:1].lower() + cause[1:]
    culprit = line[int(place[2]) - 1 :][:1] if place else ""
    if "overwrite" in cause or "twice" in cause:
        hint = "a key or a table may be given only once"
    elif culprit and not (culprit.isascii() and culprit.isprintable()) and culprit != "∞":
        name = unicodedata.name(culprit, "a control character").lower()
        hint = f"replace or remove the character U+{ord(culprit):04X} ({name})"
    elif re.search("[“”„‘’‚]", line):
        hint = "use straight quotes on both sides"
    else:
        code = line.partition("#")[0]
        hint = next((mend for sign, mend in _HINTS if re.search(sign, code)), "")
    shown = "".join(c if c.isprintable() else " " for c in line.strip()[:120])
    return f"{source}, line {number}: {cause}{'; ' if hint else ''}{hint}\n    {shown}"
