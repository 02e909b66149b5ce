"""Find the encoding of a text file, and read it as UTF-8."""

import codecs
import re
from collections.abc import Generator
from typing import NamedTuple

from fastew._base.errors import InputError, warn
from fastew._files.contents import Contents

LEGACY = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_BINARY = (
    b"PK\x03\x04",
    b"PAR1",
    b"$FL",
    b"\x1f\x8b",
    b"\xd0\xcf\x11\xe0",
    b"<stata_dta>",
    b"ARROW1",
)


class NotUtf8(Exception):
    """The file has bytes that only a legacy encoding explains, such as those of `word`."""

    def __init__(self, word: str) -> None:
        self.word = word


class Encoding(NamedTuple):
    """A codec, and the byte-order mark before the text. Unless `known`, UTF-8 is a first guess."""

    name: str
    mark: bytes = b""
    known: bool = True


def declared_encoding(contents: Contents, chosen: str | None) -> Encoding:
    """What the user or the first bytes say."""
    with contents.open() as stream:
        start = stream.read(200)
    if start.startswith(_BINARY):
        raise InputError(
            f"{contents.path} is not a text file. Give it the extension of its real format."
        )
    try:
        name = chosen and codecs.lookup(chosen).name.removesuffix("-sig")
        "".encode(name or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no encoding {chosen!r}. Try 'cp1250'.") from error
    for mark, marked in _MARKS.items():
        if start.startswith(mark):
            if name and not marked.startswith(name):
                warn(f"{contents.path} is marked as {marked}, so it was not read as {chosen}.")
            return Encoding(marked, mark)
    order = "le" if start[1::2].count(0) > start[::2].count(0) else "be"
    if name in ("utf-16", "utf-32") or (not name and start.count(0) > len(start) // 4):
        return Encoding(f"{name or 'utf-16'}-{order}")
    return Encoding(name or "utf-8", known=bool(name))


def utf8_blocks(contents: Contents, encoding: Encoding, size: int) -> Generator[bytes, None, None]:
    """The text after any mark. A block may end within a character."""
    decoder, accents = codecs.getincrementaldecoder(encoding.name)(), 0
    with contents.open() as stream:
        position = len(stream.read(len(encoding.mark)))
        while True:
            block = stream.read(size)
            if encoding.name == "utf-8" and block.isascii() and not decoder.getstate()[0]:
                yield block
            else:
                try:
                    text = decoder.decode(block, final=not block)
                except UnicodeDecodeError as error:
                    raise _undecodable(contents, encoding, error, position, accents) from None
                accents += max(len(block) - len(text), 0)
                if text or not block or encoding.name == "utf-8":  # an empty block is the end
                    yield block if encoding.name == "utf-8" else text.encode()
            position += len(block)
            if not block:
                return


def _undecodable(
    contents: Contents, encoding: Encoding, error: UnicodeDecodeError, position: int, accents: int
) -> Exception:
    data = error.object
    if encoding.name == "utf-8":
        text = data.decode(errors="replace")
        invalid = text.count("\ufffd")
        accents += len(text) - len(text.encode("ascii", "ignore")) - invalid
        # A legacy encoding would read one stray byte, and garble every accent around it.
        if encoding.mark or accents > invalid:
            line = _lines_before(contents, position) + data.count(b"\n", 0, error.start) + 1
            return InputError(
                f"{contents.path} is UTF-8, but line {line} has a byte that is not. Retype that "
                "line."
            )
        if not encoding.known:
            nearby = data[max(error.start - 20, 0) : error.start + 20].decode(LEGACY, "replace")
            return NotUtf8(
                next(word for word in re.split(r"[ \t\r\n,;|\"]", nearby) if not word.isascii())
            )
    return InputError(
        f"{contents.path} is not valid {encoding.name} text. Save it as UTF-8, or name its "
        "encoding with --encoding or fastew.File(path, encoding=...)."
    )


def _lines_before(contents: Contents, position: int) -> int:
    with contents.open() as stream:
        sizes = (min(1 << 23, position - at) for at in range(0, position, 1 << 23))
        return sum(stream.read(size).count(b"\n") for size in sizes)
