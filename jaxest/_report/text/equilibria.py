"""The reports of equilibria."""

import numpy as np

from ..._analysis.equilibria.result import Equilibrium, EquilibriumSearch
from .document import Heading, Report, Table, report_of
from .wording import counted


@report_of(EquilibriumSearch)
def describe(search: EquilibriumSearch) -> Report:
    found = search.equilibria
    starts = counted(search.starts, "start")
    yield Heading(f"Equilibria of {search.model}: {len(found)} found from {starts}")
    rows = [
        (*(_value(each, name) for name in search.bounds), _kind(each), _eigenvalues(each, 3))
        for each in found
    ]
    if rows:
        yield Table((*search.bounds, "stability", "eigenvalues"), rows)
    else:
        yield "None lies within these bounds, as far as the search can tell."
    yield from search.warnings


@report_of(Equilibrium)
def describe_one(equilibrium: Equilibrium) -> Report:
    noun = "Fixed point" if equilibrium.discrete else "Equilibrium"
    yield Heading(f"{noun}: {_kind(equilibrium)}")
    yield Table.of_frame(equilibrium.to_frame())
    yield f"Eigenvalues: {_eigenvalues(equilibrium, 20)}"


def _value(equilibrium: Equilibrium, name: str) -> float | str:
    value = equilibrium[name]
    if equilibrium.standard_errors is None:
        return value
    error = equilibrium.standard_errors.get(name, 0)
    if error == 0:
        return f"{value:.6g}"
    return f"{value:.6g} ± " + ("unknown" if np.isnan(error) else f"{error:.3g}")


def _kind(equilibrium: Equilibrium) -> str:
    return equilibrium.kind + ("" if equilibrium.isolated else ", not isolated")


def _eigenvalues(equilibrium: Equilibrium, most: int) -> str:
    texts = [
        f"{value.real:.4g}" + (f" ± {value.imag:.4g}i" if value.imag > 0 else "")
        for value in equilibrium.eigenvalues
        if not value.imag < 0
    ]
    return ", ".join(texts[:most] + ["..."] * (len(texts) > most))
