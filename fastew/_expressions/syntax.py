"""From the text of an expression to a tree. Python's parser reads it, and few forms are allowed."""

import ast
import math
import re
import warnings
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

from fastew._base.errors import InputError

LONGEST = 10_000  # characters
DEEPEST = 100  # operations, one within another
_SHOWN = 40  # characters on each side of a mistake
_QUOTED = re.compile(r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.In: "in",
    ast.NotIn: "not in",
}
_ADVICE: dict[type, str] = {
    ast.BitAnd: "Write and, not &.",
    ast.BitOr: "Write or, not |.",
    ast.Invert: "Write not, not ~.",
    ast.BitXor: "Write ** for a power.",
    ast.Is: "Write missing(x), or ==.",
    ast.IsNot: "Write not missing(x), or !=.",
    ast.Attribute: "Put backticks round a name that has a dot in it.",
}


class Place(NamedTuple):
    """Some characters of an expression's `text`. `what` says whose it is, for messages."""

    what: str
    text: str
    start: int
    end: int

    @property
    def words(self) -> str:
        return self.text[self.start : self.end]

    def error(self, problem: str) -> InputError:
        """An error that points here."""
        first = max(self.start - _SHOWN, 0)
        end = min(self.end, self.start + _SHOWN)
        shown = "".join(x if x.isprintable() else " " for x in self.text[first : end + _SHOWN])
        pointer = " " * (self.start - first) + "^" * max(end - self.start, 1)
        return InputError(
            f"In {self.what}, at character {self.start + 1:,}: {problem}\n  {shown}\n  {pointer}"
        )


@dataclass(frozen=True, eq=False)
class Node:
    """A part of an expression.

    Attributes:
        kind: "number", "text", "column", "list", "call", "if", or an operator.
        place: Where it is written.
        value: The number, the text, or the name of the column or function.
        parts: The operands or arguments. Those of "if" are the test and the two results.
        where: An aggregate's condition.
    """

    kind: str
    place: Place
    value: Any = None
    parts: tuple["Node", ...] = ()
    where: "Node | None" = None

    @property
    def columns(self) -> list[str]:
        inner = (*self.parts, self.where) if self.where else self.parts
        own = [self.value] if self.kind == "column" else []
        return [*own, *(name for part in inner for name in part.columns)]


def parse(text: object, what: str) -> Node:
    """The tree of an expression, which messages call `what`."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"Give {what} as text, such as 'age >= 18'; got {text!r}.")
    if len(text) > LONGEST:
        raise InputError(
            f"The text of {what} has {len(text):,} characters, over the limit of {LONGEST:,}. "
            "Derive its parts as columns first."
        )
    return _Reader(text.strip(), what).tree()


class _Reader:
    """Python sees a stand-in of the same length, in ASCII, so its places are those of the text."""

    def __init__(self, text: str, what: str) -> None:
        self._whole = Place(what, text, 0, len(text))
        blanked = _QUOTED.sub(_stand_in, text)
        self._code = "".join(" " if x.isspace() else _in_ascii(x) for x in blanked)

    def tree(self) -> Node:
        if stray := re.search(r"[#\\`?$\0]", self._code):
            raise self._at(*stray.span()).error("This character cannot stand here.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self._node(ast.parse(self._code, mode="eval").body, 1)
        except SyntaxError as error:
            if "nested" in error.msg:
                raise self._too_deep(self._whole) from None
            start = min(max((error.offset or len(self._code)) - 1, 0), len(self._code) - 1)
            raise self._at(start, start + 1).error(
                "This cannot be read. Write == to compare, quotes round a label, and backticks "
                "round a name that has spaces or signs, or is a word of Python's."
            ) from None
        except (RecursionError, MemoryError):
            raise self._too_deep(self._whole) from None

    def _at(self, start: int, end: int) -> Place:
        return self._whole._replace(start=start, end=end)

    def _too_deep(self, place: Place) -> InputError:
        return place.error(
            f"Operations are nested past the limit of {DEEPEST}. Derive some parts as columns."
        )

    def _node(self, node: ast.expr, depth: int) -> Node:
        place = self._at(node.col_offset, node.end_col_offset or 0)
        if depth > DEEPEST:
            raise self._too_deep(place)

        def parts(*given: ast.expr) -> tuple[Node, ...]:
            return tuple(self._node(each, depth + 1) for each in given)

        match node:
            case ast.Constant():
                return self._constant(node.value, place)
            case ast.Name():
                return Node("column", place, place.words.removeprefix("`").removesuffix("`"))
            case ast.UnaryOp(ast.USub() | ast.UAdd()):
                (operand,) = parts(node.operand)
                sign = -1.0 if isinstance(node.op, ast.USub) else 1.0
                if operand.kind == "number":
                    return Node("number", place, sign * operand.value)
                return Node("*", place, parts=(Node("number", place, sign), operand))
            case ast.UnaryOp():
                return Node(_operator(node.op, place), place, parts=parts(node.operand))
            case ast.BinOp():
                return Node(_operator(node.op, place), place, parts=parts(node.left, node.right))
            case ast.BoolOp():
                return _in_pairs(_operator(node.op, place), place, parts(*node.values))
            case ast.Compare():
                pairs = zip(node.ops, pairwise(parts(node.left, *node.comparators)), strict=True)
                each = (Node(_operator(op, place), place, parts=sides) for op, sides in pairs)
                return _in_pairs("and", place, tuple(each))
            case ast.IfExp():
                return Node("if", place, parts=parts(node.test, node.body, node.orelse))
            case ast.List() | ast.Tuple() | ast.Set():
                return Node("list", place, parts=parts(*node.elts))
            case ast.Call(ast.Name(name)) if [x.arg for x in node.keywords] in ([], ["where"]):
                where = parts(*(keyword.value for keyword in node.keywords))
                return Node("call", place, name, parts(*node.args), *where)
            case ast.Call(ast.Name()):
                raise place.error("The only argument that has a name is where=.")
        advice = _ADVICE.get(type(node), "The manual lists what an expression may hold.")
        raise place.error(f"This is not allowed. {advice}")

    def _constant(self, value: object, place: Place) -> Node:
        if isinstance(value, str) and _QUOTED.fullmatch(place.words):
            return Node("text", place, re.sub(r"\\([\\'\"])", r"\1", place.words[1:-1]))
        if isinstance(value, bool):
            return Node("number", place, value)
        if isinstance(value, int | float) and abs(value) < 1e308 and math.isfinite(value):
            return Node("number", place, value)
        advice = " Write missing(x) to test for a blank." if value is None else ""
        raise place.error(f"This is no finite number, and no label in quotes.{advice}")


def _stand_in(found: re.Match[str]) -> str:
    """Of the same length: a plain name for one in backticks, and plain text for any in quotes."""
    length = len(found[0])
    return "_" * length if found[0][0] == "`" else f'"{"_" * (length - 2)}"'


def _in_ascii(character: str) -> str:
    if character.isascii():
        return character
    return "z" if f"z{character}".isidentifier() else "?"


def _operator(operator: ast.AST, place: Place) -> str:
    if type(operator) not in _OPERATORS:
        raise place.error(
            f"This operator is not allowed. {_ADVICE.get(type(operator), '')}".strip()
        )
    return _OPERATORS[type(operator)]


def _in_pairs(kind: str, place: Place, parts: tuple[Node, ...]) -> Node:
    """Halves are joined, so that a long run of `and` or `or` makes a shallow tree."""
    if len(parts) <= 2:
        return reduce(lambda left, right: Node(kind, place, parts=(left, right)), parts)
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return Node(kind, place, parts=tuple(_in_pairs(kind, place, half) for half in halves))
