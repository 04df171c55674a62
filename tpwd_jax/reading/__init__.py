"""Bytes to a table: text, Excel, Stata, SPSS, SAS, R and Parquet files. Imports no JAX."""

from tpwd_jax.reading.files import read_table

__all__ = ["read_table"]
