"""The report of each result: a generator of blocks under `@report_of(Class)`, in any module here."""

from .. import import_modules_of

import_modules_of(__name__)
