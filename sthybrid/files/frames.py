"""Tables for pandas, which is optional."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from sthybrid.base.errors import ModelError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike
    from pandas import DataFrame


def frame(header: Sequence[str], columns: "Sequence[ArrayLike]") -> "DataFrame":
    """A DataFrame with these columns."""
    try:
        import pandas
    except ImportError:
        raise ModelError("to_pandas needs pandas. Install it with: pip install pandas") from None
    return pandas.DataFrame(dict(enumerate(columns))).set_axis(list(header), axis=1)


def frame_of_arrays(arrays: "Mapping[str, np.ndarray | None]", rows: int) -> "DataFrame":
    """A matrix has a column for each variable, as in x[0], and None has no column."""
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        if array is None:
            continue
        is_matrix = array.ndim > rows
        flat = array.reshape(-1, array.shape[-1] if is_matrix else 1)
        columns |= {f"{name}[{k}]" if is_matrix else name: column for k, column in enumerate(flat.T)}
    return frame(list(columns), list(columns.values()))
