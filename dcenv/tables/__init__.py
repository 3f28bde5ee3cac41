"""Reads a table as people save it: CSV in any dialect, JSON, Parquet or xlsx, packed or not.

    table = read_table(path, expect=["time", "site", "grid_kw"])
    times = table.times("time")        # datetime64[us] in UTC
    sites = table.text("site")         # str objects: "NA" and "007" stay as they are, "'=1+1" is "=1+1"
    power = table.numbers("grid_kw")   # finite floats
    raise table.error(row, "grid_kw is negative. ...")   # "energy.csv, line 12: grid_kw is negative. ..."

Encodings, delimiters, title lines, blank rows and headers' letter case are worked out from the file. What a
file leaves open, such as 01/02/2024, is never guessed: it raises `InputError` unless `Hints` settles it.
Rows stay in the file's order, and a file with only a header has none. A line of units, comments and a
footer are no rows; `table.source.left_out` names them, for the caller to pass on.
"""

from dcenv.model.names import fold
from dcenv.tables.hints import Hints
from dcenv.tables.opening import read_text
from dcenv.tables.reading import read_chunks, read_table
from dcenv.tables.table import Source, Table, table_of

__all__ = ["Hints", "Source", "Table", "fold", "read_chunks", "read_table", "read_text", "table_of"]
