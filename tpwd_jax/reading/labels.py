"""Value labels, as Stata, SPSS and R's haven have them. The columns keep their codes.

The labels travel in `DataFrame.attrs`, which pandas hands on whatever is done to the codes. So
they come with evidence of which rows had which code, and name units only while it holds.
"""

import hashlib
import re
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

VALUE_LABELS = "value_labels"  # the key in `attrs`: by column, a label for each code
_EVIDENCE = "value_labels_evidence"  # plain values, since pandas writes `attrs` as JSON
# These two bound the evidence: the columns that tell rows apart, and the rows kept of each code.
_WITNESSES = 4
_ROWS_PER_CODE = 50
_HASHES = 2**32
_SAYS_MISSING = re.compile(
    r"\b(?:(?<!not )(?<!non-)missing|refus\w*|declined|unknown|unavailable|inap\w*|invalid|skip\w*"
    r"|suppressed|withheld|(?:do not|don.?t|doesn.?t|does not|can.?t|cannot) (?:know|say|apply)"
    r"|no (?:answer|response|data|information|reply|value)|non.?response|prefer not"
    r"|not (?:appli|avail|answer|ask|ascert|report|stated|known|record|collect|observ|in univ)\w*"
    r"|n[/.]?a|d/?k|niu|fehlend\w*|keine angabe|wei(?:ß|ss) nicht|trifft nicht zu|verweigert"
    r"|manquant\w*|ne sait pas|nsp|no sabe|no contesta|ns/nc|perdido|mancante)\b",
    re.IGNORECASE,
)


def attach_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> None:
    """Record the labels of the columns of numbers, and the evidence for those that could be ids."""
    dtypes = frame.dtypes[~frame.columns.duplicated(keep=False)]
    numeric = [name for name, dtype in dtypes.items() if dtype.kind in "iuf"]
    frame.attrs[VALUE_LABELS] = by_column = {}
    for name in filter(labels.__contains__, numeric):
        pairs = (pair for pair in labels[name].items() if not isinstance(pair[0], str))
        by_column[name] = {int(code) if code % 1 == 0 else code: text for code, text in pairs}
    telling = (name for name in numeric if 2 * frame[name].nunique() > len(frame))
    witnesses = [*islice(telling, _WITNESSES * bool(by_column))]
    frame.attrs[_EVIDENCE] = evidence = {}
    for name, own in by_column.items():
        if set(found := frame[name].dropna().unique().tolist()) <= set(own):
            below = _HASHES * _ROWS_PER_CODE * len(found) // max(len(frame), 1)
            rows = {k: _marks(frame[name], frame[k], below).tobytes().hex() for k in witnesses}
            evidence[name] = {"whole": _digest(frame[name]), "below": below, "rows": rows}


def labels_still_hold(
    attrs: Mapping[Any, Any], name: str, column: Callable[[str], pd.Series | None]
) -> bool:
    """Whether the column is as it was read, or else each of its rows has the code that it had.

    A row is recognised by its value in another column, so rows may have been dropped or sorted.
    """
    evidence, own = attrs.get(_EVIDENCE, {}).get(name), column(name)
    if evidence is None or own is None or own.dtype.kind not in "iuf":
        return False
    if _digest(own) == evidence["whole"]:
        return True
    for witness, known in evidence["rows"].items():
        if (values := column(witness)) is not None and values.dtype.kind in "iuf":
            marks = _marks(own, values, evidence["below"])
            if len(marks) and np.isin(marks, np.frombuffer(bytes.fromhex(known), "<u4")).all():
                return True
    return False


def codes_for_missing(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Those of the labels that say that there is no value."""
    return {code: text for code, text in labels.items() if _SAYS_MISSING.search(text)}


def _digest(codes: pd.Series) -> str:
    floats = codes.to_numpy(np.float64, na_value=np.nan)
    return hashlib.blake2b(floats.tobytes(), digest_size=16).hexdigest()


def _marks(codes: pd.Series, witness: pd.Series, below: int) -> np.ndarray:
    """A hash of code and witness in a sample of rows, which the witness draws in any order."""
    own, other = (pd.util.hash_array(c.to_numpy(float, na_value=np.nan)) for c in (codes, witness))
    drawn = witness.notna().to_numpy() & (other % _HASHES < below)
    return np.unique((own ^ other)[drawn].astype("<u4"))
