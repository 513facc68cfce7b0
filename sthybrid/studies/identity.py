"""What tells one sweep from another, so that a folder never holds rows of two."""

import json
import secrets

from sthybrid.base.version import __version__
from sthybrid.core.model import Model
from sthybrid.files.folders import digest
from sthybrid.modelfiles.origin import FileOrigin
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import float64
from sthybrid.studies.measures import Measure, Measures, output_of
from sthybrid.studies.plan import Plan


@float64
def identity_of(model: Model, plan: Plan, measures: Measures) -> dict[str, object]:
    """All that decides the rows, as JSON data."""
    spec = model.spec
    settings = _settings(model)
    identity = {
        "version": __version__,
        "model": digest(repr(_equations(model)).encode()),
        "parameters": dict(zip(spec.parameter_names, spec.p.tolist(), strict=True)),
        "state": dict(zip(spec.names, spec.x0.tolist(), strict=True)),
        "settings": settings,
        "bounds": dict(model.driver.parts(model).bounds),
        "region": _region(model),
        "grid": list(plan.grid.items()),
        "draw": list(plan.draw.items()),
        "draws": plan.draws,
        "seed": plan.seed,
    }
    if measures:
        identity["columns"] = {name: _measure_text(model, measure) for name, measure in measures.items()}
    if spec.origin is not None and (tables := spec.origin.file.tables):
        identity["tables"] = {
            name: digest(table.x.tobytes() + table.y.tobytes()) for name, table in tables.items()
        }
    return dict(json.loads(json.dumps(identity, default=_solver_text)))


def _unmatched() -> str:
    """Stands for Python code, of which nothing tells whether it is the one that made the saved rows."""
    return secrets.token_hex()


def _settings(model: Model) -> dict[str, object]:
    settings = {key: value for key, value in model.spec.given.items() if key != "keep"}
    if callable(barrier := settings.get("barrier")):
        # A formula has a text. A function in Python is traced with the model's others.
        settings["barrier"] = getattr(barrier, "text", None) or model.driver.key_of_functions(model).digest
    return settings


def _region(model: Model) -> list[str] | None:
    """As text, since JSON has no infinite numbers."""
    if model.spec.box is None:
        return None
    return [f"{low!r}:{high!r}" for low, high in model.spec.box.T.tolist()]


def _measure_text(model: Model, measure: Measure) -> str:
    """Only the output of a file is known by its name."""
    output = output_of(measure)
    if output and model.spec.origin is not None:
        return output
    return _unmatched()


def _solver_text(solver: object) -> str:
    key = fingerprint(solver)
    return _unmatched() if key.identities else key.digest


def _equations(model: Model) -> object:
    """The text of a file, or else a digest of what the functions compute, closed-over numbers included.

    Its repr is part of the identity, so even a list in place of a tuple would disown the saved sweeps.
    """
    if isinstance(origin := model.spec.origin, FileOrigin):
        return origin.text, sorted((str(key), origin.file.entries[key].text) for key in origin.following)
    driver = model.driver
    model = driver.traceable(model)
    key = driver.key_of_functions(model)
    claims = driver.keys_of_claims(model)
    has_callbacks = any(own.identities for own in (key, *claims.values()))
    if has_callbacks:
        return _unmatched()
    parts = driver.parts(model)
    return (
        key.digest,
        list(parts.modes),
        list(parts.edges),
        *((name, own.digest) for name, own in claims.items()),
        *((formula.table, formula.name, formula.text) for formula in model.spec.formulas),
    )
