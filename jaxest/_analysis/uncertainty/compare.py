"""The verb `compare`."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._config import own_settings
from ..._errors import InputError, listing
from ..._fit.result import SAME_OPTIMUM, Fit, residual_columns
from ..._problem.noise import distribution_class
from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class Comparison(Result):
    """Fits of several models to the same data.

    `plot()` draws how far each model's criteria lie above the best.

    Attributes:
        criteria: A row for each fit, by rising AIC, with the columns `parameters`, `nll`, `aic`,
            `aicc`, `bic`, `delta_aic` and Akaike's `weight`. Estimated noise levels count as
            parameters.
        likelihood_ratios: A row for each pair of different sizes and like noise, with the columns
            `simpler`, `richer`, `statistic`, `df` and `p_value`. A test holds only if the simpler
            model is a special case of the richer, which jaxest cannot check.
        value_count: The number of measured values.
        warnings: What deserves doubt, in whole sentences.
    """

    criteria: "pd.DataFrame"
    likelihood_ratios: "pd.DataFrame"
    value_count: int
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name of the fit with the lowest AIC."""
        return str(self.criteria.index[0])

    def to_frame(self) -> "pd.DataFrame":
        """Return a copy of `criteria`."""
        return self.criteria.copy()


@own_settings
def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Comparison:
    """Compare fits to the same data by AIC, AICc, BIC and likelihood ratio.

    Args:
        *fits: Two or more results of `fit`, a list of them, or a dict of them by name. Fits that
            were loaded from files need no problem.

    Returns:
        The information criteria of each fit, and the likelihood-ratio tests between them.

    Raises:
        InputError: If the fits are of different values.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 0.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([0, 1, 2, 3, 4, 5], {"y": [1.1, 2.9, 5.2, 6.9, 9.1, 10.9]})
        >>> free = jx.fit(jx.Problem(Line(), data))
        >>> through_zero = jx.fit(jx.Problem(Line(), data, estimate=["b"]))
        >>> jx.compare({"free": free, "through zero": through_zero}).best
        'free'
    """
    named = _named(fits)
    _require_comparable(named)
    ratios = _ratios(named)
    count = next(iter(named.values())).value_count
    return Comparison(_criteria(named), ratios, count, tuple(_warnings(named, ratios)))


def _named(arguments: tuple[Fit | Sequence[Fit] | Mapping[str, Fit], ...]) -> dict[str, Fit]:
    given = arguments
    if len(arguments) == 1 and isinstance(arguments[0], Mapping | list | tuple):
        given = arguments[0]
    items = list(given.values() if isinstance(given, Mapping) else given)
    fits = [item for item in items if isinstance(item, Fit)]
    if len(fits) < max(len(items), 2):
        raise InputError(
            'compare needs two or more results of `jx.fit`, as in `jx.compare({"small": fit1, '
            f'"large": fit2}})`; got {listing(type(item).__name__ for item in items)}.'
        )
    keys = given if isinstance(given, Mapping) else [fit.settings["model"] for fit in fits]
    names = [str(key) for key in keys]
    counts = collections.Counter(names)
    return {
        name if counts[name] == 1 else f"{name} {position}": fit
        for position, (name, fit) in enumerate(zip(names, fits), 1)
    }


def _require_comparable(named: Mapping[str, Fit]) -> None:
    def values(fit: Fit) -> np.ndarray:
        columns = residual_columns(fit)
        table = np.array([columns["observed"], columns["censored"]], dtype=float)
        return table[:, np.lexsort(table)]

    (first, reference), *others = named.items()
    for name, fit in others:
        same = fit.value_count == reference.value_count
        if not (same and np.allclose(values(fit), values(reference), rtol=1e-12, atol=0)):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different values ({reference.value_count} "
                f"and {fit.value_count} of them), so their likelihoods cannot be compared. Fit "
                "both to the same data; to take logs, use `noise=jx.LogNormal()`."
            )
        if _is_of_roots(fit) != _is_of_roots(reference):
            raise InputError(
                f"Only one of {first!r} and {name!r} has noise on the sqrt scale. Its likelihood "
                "is of the roots of the data, and cannot be compared with one of the data."
            )


def _noise_names(fit: Fit) -> set[str]:
    """The names of its distributions, which are all that a loaded fit knows of them."""
    return set(str(fit.settings["noise"]).split("; "))


def _is_of_roots(fit: Fit) -> bool:
    return any("sqrt" in name for name in _noise_names(fit))


def _is_discrete(fit: Fit) -> bool:
    return any(distribution_class(name).is_discrete for name in _noise_names(fit))


def _criteria(named: Mapping[str, Fit]) -> "pd.DataFrame":
    import pandas as pd

    rows = [(f.parameter_count, f.nll, f.aic, _aicc(f), f.bic) for f in named.values()]
    columns = pd.Index(["parameters", "nll", "aic", "aicc", "bic"])
    table = pd.DataFrame(rows, pd.Index(list(named), name="model"), columns)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-0.5 * table["delta_aic"])
    table["weight"] = support / support.sum()
    return table.sort_values("aic", kind="stable")


def _aicc(fit: Fit) -> float:
    size = fit.parameter_count
    spare = fit.value_count - size - 1
    return fit.aic + 2 * size * (size + 1) / spare if spare > 0 else math.inf


def _ratios(named: Mapping[str, Fit]) -> "pd.DataFrame":
    import pandas as pd
    from scipy.special import chdtrc

    rows = []
    by_size = sorted(named.items(), key=lambda item: item[1].parameter_count)
    for (simpler, small), (richer, large) in itertools.combinations(by_size, 2):
        if (extra := large.parameter_count - small.parameter_count) and _may_nest(small, large):
            gain = small.nll - large.nll
            # A loss within the optimiser's accuracy counts as a tie.
            statistic = 2 * gain if gain < -SAME_OPTIMUM else 2 * max(gain, 0)
            p = float(chdtrc(extra, statistic)) if statistic >= 0 else math.nan
            rows.append((simpler, richer, statistic, extra, p))
    return pd.DataFrame(rows, columns=pd.Index(["simpler", "richer", "statistic", "df", "p_value"]))


def _may_nest(small: Fit, large: Fit) -> bool:
    """Whether each distribution of either fit has a counterpart, of which the small one is a case."""
    if not np.allclose(_relative_weights(small), _relative_weights(large), rtol=1e-9, atol=0):
        return False
    simple, rich = _noise_names(small), _noise_names(large)
    cases = [{name, *distribution_class(name).special_cases} for name in rich]
    return simple <= set().union(*cases) and all(own & simple for own in cases)


def _relative_weights(fit: Fit) -> np.ndarray:
    """In an order and on a scale that do not depend on how the user gave them."""
    columns = residual_columns(fit)
    weights = columns.get("relative_weight", np.ones(fit.value_count))
    return weights[np.lexsort((weights, columns["observed"]))] / weights.max()


def _warnings(named: Mapping[str, Fit], ratios: "pd.DataFrame") -> Iterator[str]:
    def those(test: Callable[[Fit], object]) -> list[str]:
        return [name for name, fit in named.items() if test(fit)]

    if found := those(lambda fit: not fit.success):
        yield f"{listing(found)} did not converge, so its likelihood may be too low."
    if found := those(lambda fit: fit.objective != fit.nll):
        yield (
            f"{listing(found)} has priors or penalties. These criteria assume maximum likelihood, "
            "and count every parameter in full."
        )
    if found := those(lambda fit: fit.confounded):
        yield f"{listing(found)} has parameters that are not identifiable, yet each one counts."
    if len(ratios) and (found := those(lambda fit: fit.at_bounds)):
        yield f"{listing(found)} has a parameter at a bound, where p-values are only approximate."
    if 0 < len(those(_is_discrete)) < len(named):
        yield "Probabilities of counts compare with densities only roughly, and for large counts."
    for simpler, richer in ratios[ratios["statistic"] < 0][["simpler", "richer"]].to_numpy():
        yield (
            f"{richer!r} fits worse than {simpler!r} with more parameters: they are not nested, or "
            "its fit is a local optimum."
        )
