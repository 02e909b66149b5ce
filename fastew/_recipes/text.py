"""Read a recipe's text, and name the cure for the mistakes that a text editor invites."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from fastew._base.errors import InputError

SLASHES = "Write a path with forward slashes, or put it in single quotes, which keep backslashes."
_TEXT = re.compile(r'"(?:[^"\\]|\\.)*"|\'[^\']*\'')
# Each pattern is tried on the faulty line, with its texts in quotes emptied and no comment.
_CURES = {
    r"[“”„‘’«»]": "Use plain quotes (\"), and turn off the editor's smart quotes.",
    r"[\xa0\u2000-\u200b\u202f\u3000\ufeff]": "It has an invisible character. Retype its spaces.",
    r"[–—−]": "Use a plain minus sign (-).",
    r"^\s*(//|;)": "Start a comment with #.",
    r'^[^"\']*(""[^"\']*)*["\'][^"]*$': "Close the quote on the same line.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"[=\[,]\s*(None|null|NULL|NA)\b": "Leave the key out, or for an open bound write inf or -inf.",
    r'(^|[{,])\s*(\w+|"")\s*:': "Put = between a key and its value.",
    r"=\s*-?\d+,\d+\s*$": "Write a number with a decimal point, and no thousands separator.",
    r"[=\[,]\s*-?[\d.]+\s*%": "Leave out the percent sign.",
    r"[=\[,]\s*-?\.\d": "Write a zero before the decimal point.",
    r"=\s*c?\(": "Write a list in square brackets.",
    r"{[^}]*$|,\s*}": "Keep a table in braces on one line, with no comma at its end.",
    r'""\s+""': "Put a comma between the items of a list.",
    r'=\s*(""|[\d.]+)\s*,[^=]*$': "Put several values in square brackets.",
    r'(^|[{,])[^=,{\["]*[\w)](\s+|[^\w\s.=,{\["-])[^=,{"]*[\w)+]\s*=|[+)]\s*=': (
        "Put quotes around a key that has spaces or symbols."
    ),
    r"=\s*$": "Give the key a value, or remove the line.",
    r"=\s*\[?\s*(?!true\b|false\b|inf\b)([^\W\d]|[./~]|0\d|\d+[-+]|\d\w*[^\W\d])": (
        "Put text in quotes."
    ),
}


def read_recipe(path: Path) -> dict[str, Any]:
    text = _decoded(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found, lines = re.search(r"at line (\d+)", str(error)), text.split("\n")
        line = lines[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{path} is not valid TOML: {error}. The line is: {line.strip()[:200]}  "
            f"{_cure(line[:1000], str(error))}"
        ) from None


def _decoded(path: Path) -> str:
    if not path.exists() and (saved := path.with_name(f"{path.name}.txt")).exists():
        raise InputError(f"There is no {path}, but the editor saved {saved.name}. Rename it.")
    data = path.read_bytes()
    if data.startswith((b"{\\rtf", b"PK\x03\x04")):
        raise InputError(f"{path} is no plain text. If it is the recipe, save it as plain text.")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # Notepad's "Unicode"
    try:
        return data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {path} is not UTF-8. In the editor's Save As, choose that encoding."
        ) from None


def _cure(line: str, message: str) -> str:
    if re.search("twice|overwrite|immutable|redefine", message):
        if re.match(r"\s*\[(steps|estimates)\]", line):
            return "Give each one two brackets, as in [[steps]]."
        return "It repeats an earlier key or section. Merge the two."
    bare = _TEXT.sub('""', line).partition("#")[0]
    if "\\" in line and re.search(r"hex|[Ee]scape|Illegal|Unterminated", message):
        return SLASHES
    if cure := next((cure for pattern, cure in _CURES.items() if re.search(pattern, bare)), None):
        return cure
    return "Close the list that starts here or above." if "array" in message else "Correct it."
