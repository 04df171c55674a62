"""SPSS and SAS files, through pyreadstat."""

from typing import IO

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import encodings
from tpwd_jax.reading.labels import attach_labels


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
    attach_labels(frame, about.variable_value_labels)
    return frame
