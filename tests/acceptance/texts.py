"""Shared by the scripts that write a model file."""

import tempfile
from pathlib import Path

import sthybrid


def load(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "m.toml")).write_text(text, encoding="utf-8")
        return sthybrid.load(path)
