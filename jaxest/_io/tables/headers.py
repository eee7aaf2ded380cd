"""What the usual headers say about a column's role."""

import re

from ..._errors import InputError, listing
from ..._problem.clock import UNITS
from .table import normalised, resolve

_TIME = re.compile(r"(elapsed |sampling |sample )?time( ?points?|s)?|t|elapsed")
_DATE = re.compile(r"date|date ?time|time ?stamp")
_STEPS = {"month", "months", "generation", "generations", "step"}
_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")

OUTPUT = re.compile(
    r"(variable|output|observable|species|analyte|quantity|state|compound|metabolite|taxon)"
    r"( ?(id|name))?|name|measure|key|series"
)
VALUE = re.compile(r"values?|measurements?|measured|observed|observation|result|reading|dv")
GROUP = re.compile(
    r"(experiment|exp|subject|patient|individual|animal|mouse|rep|replicate|treatment|group"
    r"|condition|sample|well|plate|run|batch|trial|site|strain|culture|sex)( ?(id|name))?|id"
)
REMARK = re.compile(r"notes?|comments?|remarks?|units?")


def is_usual(role: re.Pattern[str], header: object) -> bool:
    return role.fullmatch(_BRACKETS.sub("", normalised(header))) is not None


def is_date_header(header: object) -> bool:
    return is_usual(_DATE, header)


def stated_unit(header: object) -> str | None:
    """The unit of time in a header such as 'day', 'time_h' or 'Time (min)'."""
    words = re.findall(r"[^\W\d]+", normalised(header))
    return words[-1] if words and words[-1] in UNITS else None


def is_time_header(header: object) -> bool:
    """Whether a header is plainly the time. 'S', 'H' and 'D' alone are more often states."""
    name = _BRACKETS.sub("", normalised(header))
    if name in _STEPS or (name in UNITS and len(name) > 2) or is_date_header(name):
        return True
    with_unit = re.fullmatch(r"(.+?)(?: in | ?/ ?| |\.)(\w+)", name)
    if with_unit and with_unit[2] in UNITS:
        return _TIME.fullmatch(with_unit[1]) is not None
    return _TIME.fullmatch(name) is not None


def choose_time(names: list[str], time: object, source: str) -> str:
    """The header of the time column."""
    if time is not None:
        return resolve(time, names, "column (given in time=)")
    found = [name for name in names if is_time_header(name)]
    # Beside another candidate, 'T' is a temperature or a state, and a date is for reference.
    found = [name for name in found if not re.match(r"T($|[ _(\[])", name)] or found
    found = [name for name in found if not is_date_header(name)] or found
    if len(found) != 1:
        raise InputError(
            f"{source}: which column is the time? Name one of {listing(found or names)} with time=."
        )
    return found[0]
