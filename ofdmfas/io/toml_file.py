"""TOML as people type it."""

import re
import tomllib
from collections.abc import Collection
from typing import Any

from ofdmfas.errors import InputError
from ofdmfas.io.tables.numerals import is_ambiguous
from ofdmfas.io.text import MIB, read_text
from ofdmfas.output.files import PathLike

# Strings and comments are matched first, so that nothing inside them is mended.
_TOKEN = re.compile(
    r"""
      (?P<kept> "{3}(?:\\.|[^\\])*?"{3,5} | '{3}.*?'{3,5}
              | "(?:\\.|[^"\\\n])*"? | '[^'\n]*' | \#[^\n]* )
    | [\u201c\u201e] (?P<curly> [^"\n\u201c\u201d\u201e]* ) [\u201c\u201d]
    | (?P<truth> \b(?:true|false)\b (?![ \t]*=) )
    | (?P<blank> [\u00a0\u202f] | ```\w* )
    | = [ \t\u00a0]* (?P<comma> [-+\u2212]?\d+,\d+(?:e[-+]?\d+)? ) (?= [ \t]* (?:\#|\n|\Z) )
    | \u2212
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_HINTS = {
    r'"[^"]*\\': "write a Windows path in 'single quotes', or with /",
    r"=\s*[-+]?\.\d": "write a digit before the decimal point",
    r"=\s*[-+]?\d[\d.]*\s*[,;]": "write a list as [1, 2.5], and one number as 1234.5",
    r"=\s*[-+]?\d[\d.]*\s*[^\W\deE]": "write the number without a unit",
    r"=\s*[^\W\d]": 'write text in "quotes", and a switch as true or false',
    r"^[^=\[]*$": "write each setting as key = value, and start a comment with #",
}


def read_toml(file: PathLike, *, labelled: Collection[str] = ()) -> dict[str, Any]:
    """The file's settings, with keys in lower case, but for the labels in the ``labelled`` tables.

    Beyond TOML, it takes any common encoding, True and FALSE, curly quotes, and a decimal
    comma in a value that stands alone. In a list, a comma always separates.
    """
    text = read_text(file, MIB)
    try:
        settings = tomllib.loads(_TOKEN.sub(lambda token: _mend(file, token), text))
        return dict(_lowered(settings, file, "", labelled))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(file, text, str(error)) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{file} nests too deeply, or holds too long a number") from None


def _mend(file: PathLike, token: re.Match[str]) -> str:
    match token.lastgroup:
        case "kept":
            return token[0]
        case "curly":
            return f'"{token["curly"]}"'
        case "truth":
            return token[0].lower()
        case "blank":
            return " "
        case "comma":
            number = token["comma"].replace("\u2212", "-")
            decimal = number.replace(",", ".")
            if is_ambiguous(number):
                line = token.string.count("\n", 0, token.start()) + 1
                raise InputError(
                    f"{file}, line {line}: the comma in {number} may mark thousands or decimals; "
                    f"write {number.replace(',', '')} or {decimal}"
                )
            return f"= {decimal}"
    return "-"


def _syntax_error(file: PathLike, text: str, message: str) -> InputError:
    lines = text.rstrip().split("\n")
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:80]
    if re.search("overwrite|twice|Duplicate", cause):
        hint = "give each key and [section] once"
    else:
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
        hint = next(hints, "check its quotes, commas and brackets")
    return InputError(f"{file}, line {number}: {line!r} is not valid TOML ({cause}); {hint}")


def _lowered(value: Any, file: PathLike, prefix: str, labelled: Collection[str]) -> Any:
    if isinstance(value, list):
        return [_lowered(item, file, prefix, labelled) for item in value]
    if not isinstance(value, dict) or prefix[:-1] in labelled:
        return value
    spelt: dict[str, str] = {}
    for key in value:
        if (first := spelt.setdefault(key.lower(), key)) != key:
            raise InputError(
                f"{file}: {prefix}{first} and {prefix}{key} differ only in letter case; keep one"
            )
    return {low: _lowered(value[k], file, f"{prefix}{low}.", labelled) for low, k in spelt.items()}
