"""The functions and objects of a saved model. Their text is saved, and stand-ins come back."""

from collections.abc import Callable, Mapping
from typing import Any

from sthybrid.core.unsaved import Text, UnsavedFunction, UnsavedSolver, text_of


def text_or_none(function: Callable[..., object] | None) -> Text | None:
    return None if function is None else text_of(function)


def stand_in(text: Text | None) -> UnsavedFunction | None:
    return None if text is None else UnsavedFunction(text)


def write_claims(claims: Mapping[str, Callable[..., object]]) -> dict[str, Text]:
    return {name: text_of(claim) for name, claim in claims.items()}


def read_claims(data: dict[str, Any]) -> dict[str, UnsavedFunction]:
    """From the data of a whole model, where earlier releases saved no claims."""
    return {name: UnsavedFunction(text) for name, text in data.get("claims", {}).items()}


def write_setting(key: str, value: object) -> object:
    if key == "barrier" and callable(value):
        return {"function": text_of(value)}
    if isinstance(value, str | int | float | tuple | dict):
        return value
    return {"object": " ".join(repr(value).split())}  # a solver


def read_setting(data: Any) -> Any:
    if not isinstance(data, dict) or "every" in data:  # t_eval may be {"every": step}
        return data
    if "function" in data:
        return UnsavedFunction(data["function"])
    return UnsavedSolver(data["object"])
