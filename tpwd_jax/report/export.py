"""Plain values as JSON, and tables as CSV."""

import json
import math
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.report.text import for_spreadsheet, labels

FORMAT_VERSION = 1


def to_json(content: Mapping[str, Any]) -> str:
    """One strict JSON object in ASCII, with its format version; null for NaN and infinity."""
    stamp = {"format_version": FORMAT_VERSION, "version": metadata.version("tpwd-jax")}
    return json.dumps(_plain({**stamp, **content}), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, int | str):
        return value
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, pd.Series):
        return dict(zip(labels(value.index), _plain(value.tolist()), strict=True))
    if isinstance(value, pd.Index):
        return labels(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def to_csv(frame: pd.DataFrame) -> str:
    """The columns of `frame`, with numbers in full and with text that no spreadsheet will run."""
    safe = frame.set_axis([for_spreadsheet(name) for name in frame.columns], axis=1)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_cell))
    text = safe.to_csv(index=False, lineterminator="\n")
    # The writer quotes a carriage return in a cell only if lines end with one.
    return safe.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text


def _cell(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, tuple) else for_spreadsheet(value)
