"""What a table sets differently from row to row, as slots of the model."""

from collections.abc import Container, Iterable, Mapping

from .expressions import ONE, Expr, apply, leaf, symbol, where
from .tables import Value

SlotValues = dict[str, Value]
"""What some slots hold, by their names."""


class VaryingSymbol:
    """A symbol that conditions set, or a placeholder that measurements fill.

    A number or a table parameter goes into the slot of the symbol's name. A blank, or the id of
    something in the model, calls for a formula instead; a second slot then says which, from 1.
    """

    def __init__(self, name: str, cells: Iterable[Value | None], parameters: Container[str]):
        self.name, self._selector = name, f"{name}.source"
        self._formulas: list[Value | None] = [
            cell
            for cell in dict.fromkeys(cells)
            if cell is None or (isinstance(cell, str) and cell not in parameters)
        ]

    @property
    def slots(self) -> list[str]:
        return [self.name, self._selector] if self._formulas else [self.name]

    @property
    def value(self) -> Expr:
        value = leaf("slot", self.name)
        for cell in self._formulas:
            is_own = cell is None or cell == self.name
            formula = leaf("declared", self.name) if is_own else symbol(str(cell))
            value = where(self._holds(cell), formula, value)
        return value

    @property
    def is_given(self) -> Expr:
        """Whether the cell is not blank."""
        return ~self._holds(None) if None in self._formulas else ONE

    def fill(self, cell: Value | None) -> SlotValues:
        """What the slots hold for one cell."""
        if cell is None or cell in self._formulas:
            return {self.name: 0.0, self._selector: self._formulas.index(cell) + 1.0}
        return dict(zip(self.slots, (cell, 0.0)))

    def _holds(self, cell: Value | None) -> Expr:
        return apply("equal", leaf("slot", self._selector), self._formulas.index(cell) + 1)


def fill_slots(symbols: Iterable[VaryingSymbol], cells: Mapping[str, Value]) -> SlotValues:
    """What the slots of some symbols hold for one row of a table."""
    values: SlotValues = {}
    for varying in symbols:
        values |= varying.fill(cells.get(varying.name))
    return values
