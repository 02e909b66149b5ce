"""Which margins may be missed, and at what cost."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from fastew._base.arguments import as_names, require_above_zero
from fastew._base.errors import InputError, quoted
from fastew._base.typing import Soft
from fastew._columns.labels import fuzzy_key, nearest
from fastew._targets.amounts import Measure
from fastew._targets.numbers import number_name

USUAL_STRENGTH = 1000.0  # at which a margin alone keeps a thousandth of its gap
SOFT_OFFER = " Or let the targets be missed at a cost, with soft=True."


@dataclass(frozen=True)
class Softness:
    """Each named margin's strength, and that of the `others`. An exact margin's is infinite."""

    strengths: Mapping[str, float] = field(default_factory=dict)
    others: float = math.inf

    @classmethod
    def of(cls, soft: Soft) -> "Softness":
        if soft is None or isinstance(soft, bool):
            return cls(others=USUAL_STRENGTH if soft else math.inf)
        if not isinstance(soft, Iterable):
            raise InputError(
                f"soft takes True, a list of margins, or their strengths as in {{'age': 100}}, and "
                f"not {soft!r}."
            )
        margins = [soft] if isinstance(soft, str | tuple) else soft
        strengths = {}
        for margin in margins:
            names = as_names(margin, "soft")
            measure = Measure.of(names)
            name = measure.name if measure else number_name(names) or ":".join(names)
            strengths[name] = soft[margin] if isinstance(soft, Mapping) else USUAL_STRENGTH
            require_above_zero(f"The strength of {name!r}", strengths[name])
        return cls(strengths)

    def strength(self, name: str) -> float:
        """The total, which has no name, is always exact."""
        if name and not self.strengths:
            return self.others
        own = (x for known, x in self.strengths.items() if fuzzy_key(known) == fuzzy_key(name))
        return next(own, self.others) if name else math.inf

    def is_soft(self, name: str) -> bool:
        return self.strength(name) < math.inf

    def require_among(self, names: Iterable[str]) -> None:
        known = list(filter(None, dict.fromkeys(names)))
        for name in self.strengths:
            if fuzzy_key(name) not in map(fuzzy_key, known):
                raise InputError(
                    f"soft names {name!r}, which is no margin of this step{nearest(name, known)}. "
                    f"Its margins are {quoted(known)}."
                )


EXACT = Softness()
