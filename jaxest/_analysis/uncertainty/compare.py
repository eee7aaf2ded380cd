"""The verb `compare`."""

import collections
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, listing
from ..._fit.result import SAME_OPTIMUM, Fit
from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class Comparison(Result):
    """Fits of several models to the same data."""

    criteria: "pd.DataFrame"
    """A row for each fit, by rising AIC: `parameters`, `nll`, `aic`, `aicc`, `bic`, `delta_aic` and
    Akaike's `weight`. Estimated noise levels count as parameters."""
    likelihood_ratios: "pd.DataFrame"
    """A row for each pair of different sizes: `simpler`, `richer`, `statistic`, `df` and `p_value`.
    It holds only if the simpler model is a special case of the richer."""
    value_count: int
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The name of the fit with the lowest AIC."""
        return str(self.criteria.index[0])

    def to_frame(self) -> "pd.DataFrame":
        return self.criteria.copy()


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Comparison:
    """Compare fits to the same data by AIC, AICc, BIC and likelihood ratio.

    Pass the fits, a list of them, or a dict of them by name. Loaded fits need no problem.
    """
    named = _named(fits)
    _require_comparable(named)
    ratios = _ratios(named)
    count = next(iter(named.values())).value_count
    return Comparison(_criteria(named), ratios, count, tuple(_warnings(named, ratios)))


def _named(arguments: tuple[Any, ...]) -> dict[str, Fit]:
    packed = len(arguments) == 1 and isinstance(arguments[0], Mapping | list | tuple)
    given = arguments[0] if packed else arguments
    fits = list(given.values() if isinstance(given, Mapping) else given)
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError(
            'compare needs two or more results of `jx.fit`, as in `jx.compare({"small": fit1, '
            f'"large": fit2}})`; got {listing(type(fit).__name__ for fit in fits)}.'
        )
    names = (
        [str(n) for n in given]
        if isinstance(given, Mapping)
        else [f.settings["model"] for f in fits]
    )
    counts = collections.Counter(names)
    return {
        name if counts[name] == 1 else f"{name} {position}": fit
        for position, (name, fit) in enumerate(zip(names, fits), 1)
    }


def _require_comparable(named: Mapping[str, Fit]) -> None:
    def values(fit: Fit) -> np.ndarray:
        table = np.array([fit._residuals[name] for name in ("observed", "censored")], dtype=float)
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
        if _has_noise(fit, "sqrt") != _has_noise(reference, "sqrt"):
            raise InputError(
                f"Only one of {first!r} and {name!r} has noise on the sqrt scale. Its likelihood "
                "is of the roots of the data, and cannot be compared with one of the data."
            )


def _has_noise(fit: Fit, *words: str) -> bool:
    return any(word in fit.settings["noise"] for word in words)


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
            statistic = 2 * gain if gain < -SAME_OPTIMUM else 2 * max(gain, 0)
            p = float(chdtrc(extra, statistic)) if statistic >= 0 else math.nan
            rows.append((simpler, richer, statistic, extra, p))
    return pd.DataFrame(rows, columns=pd.Index(["simpler", "richer", "statistic", "df", "p_value"]))


def _may_nest(small: Fit, large: Fit) -> bool:
    """Of different noise distributions, only Poisson is a special case of another."""

    def families(fit: Fit) -> set[str]:
        return set(fit.settings["noise"].replace("negative binomial", "Poisson").split("; "))

    return families(small) == families(large)


def _warnings(named: Mapping[str, Fit], ratios: "pd.DataFrame") -> Iterator[str]:
    def those(test: Any) -> list[str]:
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
    if 0 < len(those(lambda fit: _has_noise(fit, "Poisson", "binomial"))) < len(named):
        yield "Probabilities of counts compare with densities only roughly, and for large counts."
    for simpler, richer in ratios[ratios["statistic"] < 0][["simpler", "richer"]].to_numpy():
        yield (
            f"{richer!r} fits worse than {simpler!r} with more parameters: they are not nested, or "
            "its fit is a local optimum."
        )
