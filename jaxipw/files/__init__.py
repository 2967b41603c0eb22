"""Data files, however they were saved, to data frames."""

from jaxipw.files._read import read_table
