"""Which table a name given to `--set`, or to a sweep, belongs to."""

import re
from collections.abc import Iterable

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import TABLES
from sthybrid.formulas.arrays import Index
from sthybrid.formulas.tokens import normal

# A model's own name comes before these settings, as scripts may rely on.
_YIELDING = ("seed", "barrier", "max_error")


def split_index(name: str) -> tuple[str, Index | None]:
    """A name such as A[0, 1] as that of its array and the index. Any other name has no index."""
    match = re.fullmatch(r"(.+?)\[((?: *[0-9]{1,9} *,)? *[0-9]{1,9} *)\]", name)
    return (match[1], Index(tuple(map(int, match[2].split(","))))) if match else (name, None)


def locate(name: str, kind: str, parameters: Iterable[str], state: Iterable[str]) -> tuple[str, str]:
    """The table and the key that `name` or `table.name` means, in a model of this kind with these names.

    The table is "parameters", "state", "run", "sampling" or "bounds".
    """
    tables: dict[str, Iterable[str]] = {"parameters": parameters, "state": state, **TABLES[kind]}
    keys = [(table, key) for table, names in tables.items() for key in names]
    wanted = normal(re.sub(r"(?<=[\[,]) +| +(?=[],])", "", name.strip()))
    found = [(table, key) for table, key in keys if wanted == normal(f"{table}.{key}")]
    found = found or [(table, key) for table, key in keys if wanted == normal(key)]
    if len(found) == 1 or (found and wanted in _YIELDING):
        return found[0]
    if found:
        raise ModelError(f"{name!r} is ambiguous. Write {' or '.join(map('.'.join, found))}.")
    known = [".".join(key) if "." in wanted else key[1] for key in keys]
    raise ModelError(
        f"{name!r} is no parameter, variable or setting of this model. {suggestion(wanted, known)}"
    )
