"""The reports of equilibria."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.equilibria.result import Equilibrium, EquilibriumSearch
from .document import Block, Heading, Paragraph, Table, counted, report_of


@report_of(EquilibriumSearch)
def describe(search: EquilibriumSearch) -> Iterator[Block]:
    found = search.equilibria
    yield Heading(
        f"Equilibria of {search.model}: {len(found)} found from {counted(search.starts, 'start')}"
    )
    rows = [
        (*(_value(each, name) for name in search.bounds), _kind(each), _eigenvalues(each, 3))
        for each in found
    ]
    if rows:
        yield Table((*search.bounds, "stability", "eigenvalues"), rows)
    else:
        yield Paragraph("None lies within these bounds, as far as the search can tell.")
    yield from map(Paragraph, search.warnings)


@report_of(Equilibrium)
def describe_one(equilibrium: Equilibrium) -> Iterator[Block]:
    yield Heading(
        f"{'Fixed point' if equilibrium.discrete else 'Equilibrium'}: {_kind(equilibrium)}"
    )
    yield Table.of_frame(equilibrium.to_frame())
    yield Paragraph(f"Eigenvalues: {_eigenvalues(equilibrium, 20)}")


def _value(equilibrium: Equilibrium, name: str) -> object:
    error = (equilibrium.standard_errors or {}).get(name, 0)
    if error == 0:
        return (
            equilibrium[name] if equilibrium.standard_errors is None else f"{equilibrium[name]:.6g}"
        )
    return f"{equilibrium[name]:.6g} ± " + ("unknown" if np.isnan(error) else f"{error:.3g}")


def _kind(equilibrium: Equilibrium) -> str:
    return equilibrium.kind + ("" if equilibrium.isolated else ", not isolated")


def _eigenvalues(equilibrium: Equilibrium, most: int) -> str:
    texts = [
        f"{value.real:.4g}" + (f" ± {value.imag:.4g}i" if value.imag > 0 else "")
        for value in equilibrium.eigenvalues
        if not value.imag < 0
    ]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))
