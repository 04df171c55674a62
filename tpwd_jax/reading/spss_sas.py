"""SPSS and SAS files, through pyreadstat."""

import re
from typing import IO

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import encodings
from tpwd_jax.reading.labels import attach_labels
from tpwd_jax.reading.numerals import dates_from

# The formats of dates that pyreadstat leaves as numbers, and what those count from when.
_SPSS_DATES = {"QYR|MOYR|WKYR": ("s", "1582-10-14")}
_SAS_DATES = {
    "DT[A-Z]+|NLDATM[A-Z]*|[BE]8601D[NTXZ]|MDYAMPM|DATEAMPM": ("s", "1960-01-01"),
    "YEAR|QTRR?|MON(TH|NAME|YY)|(YY|MMYY|MMDD|DDMM|WEEK|WORDDAT|NLDATE|EURDF(?!DT)|JUL)[A-Z]*": (
        "D",
        "1960-01-01",
    ),
}


def read_spss_or_sas(
    reader: str, stream: IO[bytes], name: str, encoding: str | None = None
) -> pd.DataFrame:
    """`reader` names pyreadstat's function. Values that the file declares missing become NaN."""
    import pyreadstat

    options = {}
    if encoding:  # iconv knows UTF-8 and ISO-8859-1, where Python says iso8859-1
        options["encoding"] = encodings.codec_name(encoding).upper().replace("ISO8859", "ISO-8859")
    try:
        frame, about = getattr(pyreadstat, reader)(stream, dates_as_pandas_datetime=True, **options)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise TPWDError(
            f"The text in {name} cannot be read ({error}). {encodings.REMEDY}"
        ) from None
    formats = _SPSS_DATES if reader in ("read_sav", "read_por") else _SAS_DATES
    for column, shown in about.original_variable_types.items():
        for pattern, counted in formats.items():
            if re.fullmatch(rf"({pattern})[\d.]*", shown or "") and frame[column].dtype.kind == "f":
                frame[column] = dates_from(frame[column].to_numpy(), *counted)
    attach_labels(frame, about.variable_value_labels)
    return frame
