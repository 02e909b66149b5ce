"""R's objects, as rdata parses them, with each part converted only when it is asked for.

rdata's own conversion fails on a function anywhere in a file, and merges parts of the same name.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from fastew._base.errors import import_extra, warn

_LEGACY = "cp1252"
_Decode = Callable[[Any], str | None]


class RObject:
    """A vector, a list or anything else, with its attributes."""

    def __init__(self, parsed: Any, decode: _Decode) -> None:
        self._parsed, self._decode = parsed.referenced_object or parsed, decode
        self.kind: str = self._parsed.info.type.name

    @classmethod
    def parse(cls, data: bytes, encoding: str | None) -> "RObject":
        """`encoding` overrules what the file says of its texts."""
        rdata = import_extra("rdata", "rdata")
        expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
        expanders[b"deferred_string"] = _keeping_missing(expanders[b"deferred_string"])
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders)
        usual = encoding or parsed.extra.encoding or "utf-8"

        def decode(text: Any) -> str | None:
            found = rdata.conversion.convert_char(
                text, default_encoding=usual, force_default_encoding=bool(encoding)
            )
            if isinstance(found, bytes):
                warn("Some texts in the R file were read as Windows-1252. Name their encoding.")
                return found.decode(_LEGACY, "replace")
            return found

        return cls(parsed.object, decode)

    def named_parts(self) -> Iterator[tuple[str, "RObject"]]:
        """Of a list, or of a pairlist such as a workspace. A part with no name has ""."""
        if self.kind == "VEC":
            names = self.texts("names") or [""] * len(self._parsed.value)
            for name, part in zip(names, self._parsed.value, strict=True):
                yield name, RObject(part, self._decode)
        node = self._parsed
        while node.info.type.name == "LIST":
            symbol = node.tag and (node.tag.referenced_object or node.tag).value
            yield (symbol and self._decode(symbol)) or "", RObject(node.value[0], self._decode)
            node = node.value[1]

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        listed = self._parsed.attributes
        return dict(RObject(listed, self._decode).named_parts()) if listed else {}

    def attribute(self, name: str) -> list[Any]:
        """The values of an attribute, or none."""
        found = self.attributes.get(name)
        return found.values.to_pylist() if found and found.is_vector else []

    def texts(self, name: str) -> list[str]:
        return ["" if each is None else str(each) for each in self.attribute(name)]

    def is_a(self, *classes: str) -> bool:
        return not set(classes).isdisjoint(self.texts("class"))

    @property
    def is_vector(self) -> bool:
        return self.kind in ("STR", "LGL", "INT", "REAL", "CPLX")

    @property
    def stored(self) -> Any:
        """A vector of numbers, as NumPy has it."""
        data = np.ma.getdata(self._parsed.value)
        return data.astype(data.dtype.newbyteorder("="))

    @cached_property
    def values(self) -> pa.Array:
        """Of a vector, with null for NA. A complex number becomes text."""
        if self.kind == "STR":
            return pa.array(map(self._decode, self._parsed.value), pa.large_string())
        data = self.stored
        missing = np.ma.getmaskarray(self._parsed.value) | np.isnan(data)
        if self.kind == "CPLX":
            data = np.array([f"{z.real!r}{z.imag:+}i" for z in data.tolist()], str)
        return pa.array(data, mask=missing)


def _keeping_missing(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """R puts off as.character() of numbers, and rdata would then spell out their NAs."""

    def expanded(state: Any) -> Any:
        numbers = state.value[0].value
        missing = np.ma.getmaskarray(numbers) | np.isnan(np.ma.getdata(numbers))
        state.value[0].value = np.where(missing, 0, np.ma.getdata(numbers))
        info, texts = expand(state)
        for at in np.flatnonzero(missing):
            texts[at].value = None
        return info, texts

    return expanded
