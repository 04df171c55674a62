"""Parquet files."""

from typing import IO

import pandas as pd

from tpwd_jax.reading.limits import require_memory_to_read
from tpwd_jax.reading.numerals import EXACT_INTEGERS


def read_parquet(stream: IO[bytes], name: str) -> pd.DataFrame:
    """As pandas reads it, but for integers beside a null, which its floats may round together."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(stream)
    require_memory_to_read(8 * file.metadata.num_rows * file.metadata.num_columns, name)
    frame = pd.read_parquet(stream, engine="pyarrow")
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    for field in file.schema_arrow:
        column = frame.get(field.name) if field.type in nullable else None
        if column is not None and column.dtype.kind == "f" and column.abs().max() >= EXACT_INTEGERS:
            frame[field.name] = (
                file.read([field.name])[0].to_pandas(types_mapper=nullable.get).array
            )
    return frame
