"""What tells one sweep from another, so that a folder never holds rows of two."""

import json
import secrets
from typing import Any

from sthybrid.base.version import __version__
from sthybrid.files.folders import digest
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import float64
from sthybrid.studies.measures import Measures, output_of
from sthybrid.studies.plan import Plan
from sthybrid.studies.runner import names_of


@float64
def identity_of(model: Any, plan: Plan, measures: Measures) -> dict[str, Any]:
    """All that decides the rows, as JSON data."""
    names, box = names_of(model), model.spec.box
    settings = {key: value for key, value in model.spec.given.items() if key != "keep"}
    if callable(barrier := settings.get("barrier")):
        settings["barrier"] = getattr(barrier, "text", None) or model.driver.key_of_functions(model).digest
    identity = {
        "version": __version__,
        "model": digest(repr(_equations(model)).encode()),
        "parameters": dict(zip(names.parameters, model.spec.p.tolist(), strict=True)),
        "state": dict(zip(names.state, model.spec.x0.tolist(), strict=True)),
        "settings": settings,
        "bounds": dict(getattr(model, "bounds", {})),
        "region": None if box is None else [f"{low!r}:{high!r}" for low, high in box.T.tolist()],
        "grid": list(plan.grid.items()),
        "draw": list(plan.draw.items()),
        "draws": plan.draws,
        "seed": plan.seed,
    }
    if measures:  # nothing tells whether a function in Python is the one that made the saved rows
        of_file = lambda measure: output_of(measure) if model.spec.origin else None
        identity["columns"] = {name: of_file(own) or secrets.token_hex() for name, own in measures.items()}
    if model.spec.origin is not None and (tables := model.spec.origin.file.tables):
        identity["tables"] = {
            name: digest(table.x.tobytes() + table.y.tobytes()) for name, table in tables.items()
        }
    return dict(json.loads(json.dumps(identity, default=_solver_text)))


def _solver_text(solver: Any) -> str:
    key = fingerprint(solver)
    return secrets.token_hex() if key.identities else key.digest


def _equations(model: Any) -> Any:
    """The text of a file, or else a digest of what the functions compute, closed-over numbers included."""
    if (origin := model.spec.origin) is not None:
        return origin.text, sorted((str(key), origin.file.entries[key].text) for key in origin.following)
    if model.kind == "loop" and not (model.when or model.after):
        model = model.replace(period=1.0)  # the sweep may be what gives it one
    key, claims = model.driver.key_of_functions(model), model.driver.keys_of_claims(model)
    if key.identities or any(own.identities for own in claims.values()):
        return secrets.token_hex()  # nothing tells whether a callback is the one that made the saved rows
    return (
        key.digest,
        list(getattr(model, "modes", ())),
        [(e.source, e.zeno) for e in getattr(model, "edges", ())],
        *((name, own.digest) for name, own in claims.items()),
        *((formula.table, formula.name, formula.text) for formula in model.spec.formulas),
    )
