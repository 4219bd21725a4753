"""Finding sources by the names that people give them in lists and column headings."""

from collections import Counter
from collections.abc import Iterable, Sequence

from spice_pyomo.errors import InputError
from spice_pyomo.support import folded, listing, suggestion

_UNITS = (" (mw)", " [mw]", " mw")


class Directory:
    """Sources by full name ("wind North", "load 5") or, if unique, without the kind ("North")."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        short = [folded(name).partition(" ")[2] for name in names]
        uses = Counter(short)
        self._positions = {key: i for i, key in enumerate(short) if key and uses[key] == 1}
        self._positions |= {folded(name): i for i, name in enumerate(names)}

    def find(self, name: object) -> int | None:
        key = folded(name)
        for spelling in (key, *(key.removesuffix(unit) for unit in _UNITS)):
            if spelling in self._positions:
                return self._positions[spelling]
        return None

    def positions(self, names: Iterable[object], where: str) -> list[int]:
        """The source that each name stands for. Every name must be known, and used once."""
        found: dict[int, object] = {}
        for name in names:
            position = self.find(name)
            if position is None:
                raise InputError(
                    f"{where} names {str(name)!r:.60}, which is not one of the sources. "
                    f"{suggestion(name, self.names)}Choose from {listing(self.names)}."
                )
            if position in found:
                raise InputError(f"{where} names {self.names[position]} twice. Keep one.")
            found[position] = name
        return list(found)

    def columns(self, headings: Iterable[object], where: str) -> list[int]:
        """The column of each source. Other columns, such as a timestamp, are passed over."""
        found: dict[int, int] = {}
        headings = [str(heading) for heading in headings]
        for column, heading in enumerate(headings):
            position = self.find(heading)
            if position is not None and found.setdefault(position, column) != column:
                raise InputError(f"{where} has two columns for {self.names[position]}. Keep one.")
        if missing := [name for i, name in enumerate(self.names) if i not in found]:
            raise InputError(
                f"{where} has no column for {listing(missing)}; its headings are "
                f"{listing(map(repr, headings))}. Head each column with its source's name."
            )
        return [found[i] for i in range(len(self.names))]
