"""What a table sets differently from row to row, as slots of the model."""

from collections.abc import Container, Iterable

from .expressions import ONE, Expr, apply, leaf, where
from .tables import Cell, Changes, Value, as_formula

SlotValues = dict[str, Value]
"""What some slots hold, by their names."""


class VaryingSymbol:
    """A symbol that conditions set, or a placeholder that measurements fill.

    A number or a table parameter goes into the slot of the symbol's name. A blank, a formula or the
    id of something in the model is worked out instead; a second slot then says which, from 1.
    """

    def __init__(self, name: str, cells: Iterable[Cell | None], parameters: Container[object]):
        self.name, self._selector = name, f"{name}.source"
        self._formulas: list[Cell | None] = [
            cell
            for cell in dict.fromkeys(cells)
            if not isinstance(cell, float) and cell not in parameters
        ]

    @property
    def slots(self) -> list[str]:
        return [self.name, self._selector] if self._formulas else [self.name]

    @property
    def value(self) -> Expr:
        """With the model's own value for a blank."""
        return self._chosen_among(self._formulas)

    @property
    def given_value(self) -> Expr:
        """The value where the cell is not blank."""
        return self._chosen_among([cell for cell in self._formulas if cell is not None])

    @property
    def is_given(self) -> Expr:
        """Whether the cell is not blank."""
        return ~self._holds(None) if None in self._formulas else ONE

    def fill(self, cell: Cell | None) -> SlotValues:
        """What the slots hold for one cell."""
        if cell is None or isinstance(cell, Expr) or cell in self._formulas:
            return {self.name: 0.0, self._selector: self._formulas.index(cell) + 1.0}
        return dict(zip(self.slots, (cell, 0.0)))

    def _chosen_among(self, cells: Iterable[Cell | None]) -> Expr:
        value = leaf("slot", self.name)
        for cell in cells:
            is_own = cell is None or cell == self.name
            formula = leaf("declared", self.name) if is_own else as_formula(cell)  # pyright: ignore[reportArgumentType]
            value = where(self._holds(cell), formula, value)
        return value

    def _holds(self, cell: Cell | None) -> Expr:
        return apply("equal", leaf("slot", self._selector), self._formulas.index(cell) + 1)


def fill_slots(symbols: Iterable[VaryingSymbol], cells: Changes) -> SlotValues:
    """What the slots of some symbols hold for one row of a table."""
    values: SlotValues = {}
    for varying in symbols:
        values |= varying.fill(cells.get(varying.name))
    return values
