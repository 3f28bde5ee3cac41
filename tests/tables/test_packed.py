"""Archives and JSON, and small files that stand for huge tables."""

import bz2
import gzip
import lzma
import time
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dcenv import InputError
from dcenv.tables import read_chunks, read_table, rows

TABLE = b"time,x\n2024-01-01,1\n2024-01-02,oops\n"


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("module", [gzip, bz2, lzma, zipfile])
def test_an_archive_reads_as_its_table_and_messages_name_it(tmp_path, module):
    path = tmp_path / "packed"
    if module is zipfile:
        zipped(path, {"in/": "", "in/t.csv": TABLE, "__MACOSX/._t.csv": "", "README.txt": "Hello"})
    else:
        path.write_bytes(module.compress(TABLE))
    with pytest.raises(InputError, match="packed, line 3: x is 'oops'"):
        read_table(path).numbers("x")
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(InputError, match="packed is"):
        read_table(path)


@pytest.mark.slow
def test_an_archive_must_hold_one_table_of_a_likely_size(tmp_path):
    bomb = b"0" * 50_000_000
    (tmp_path / "t.gz").write_bytes(gzip.compress(bomb))
    for path, message in (
        (zipped(tmp_path / "two.zip", {"a.csv": TABLE, "b.csv": TABLE}), "holds 2 files.*'a.csv'"),
        (zipped(tmp_path / "deep.zip", {"a.gz": gzip.compress(TABLE)}), "another archive"),
        (zipped(tmp_path / "bomb.zip", {"a.csv": bomb}), "when unpacked"),
        (tmp_path / "t.gz", "when unpacked"),
    ):
        with pytest.raises(InputError, match=message):
            next(read_chunks(path))


def test_json_lines_with_lists_objects_and_late_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_CELLS", 4)
    path = tmp_path / "log.jsonl"
    path.write_text(
        '{"t": 1.234, "ids": [{"a": 1}], "usage": {"in": 5}}\n\n'
        '{"t": 2, "late": "\\ud800", "usage": {"in": null}}\n'
    )
    table = read_table(path)
    assert (table.columns, table.lines.tolist()) == (("t", "ids", "usage.in", "late"), [1, 3])
    assert table.numbers("t").tolist() == [1.234, 2]
    np.testing.assert_array_equal(table.numbers("usage.in", allow_missing=True), [5, np.nan])
    for last, message in (
        ('{"t": ', "not valid JSON"),
        ("[1]", "no JSON object"),
        ("[" * 10**5, "not valid JSON"),
    ):
        path.write_text('{"t": 1}\n{"t": 2}\n' + last)
        with pytest.raises(InputError, match=f"line 3 is {message}"):
            read_table(path)


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [text])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (lambda: {"x": repeated("a" * 20_000, 130_000)}, {}),
        (lambda: {"x": repeated("a" * 20_000, 130_000)}, {"store_schema": False}),
        (
            lambda: dict.fromkeys("abcdefghijklmnopqrst", np.zeros(2_000_000, np.int8)),
            {"row_group_size": 2**21},
        ),
        (
            lambda: {"x": pa.chunked_array([pa.array(["a" * 100_000] * 100)] * 30)},
            {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"},
        ),
    ],
    ids=["dictionary", "dictionary pages", "runs", "shared prefixes"],
)
def test_parquet_that_repeats_itself_hugely_is_refused(tmp_path, columns, options):
    pq.write_table(pa.table(columns()), tmp_path / "t.parquet", **options)
    with pytest.raises(InputError, match="when unpacked"):
        read_table(tmp_path / "t.parquet")


def test_parquet_of_every_encoding_and_with_nested_columns(tmp_path):
    columns = {"ids": [[1], []], "a": [" x", None], "b": ["p", "q"], "n.m": [1, 2], "at": [{"k": "v"}] * 2}
    options = {"use_dictionary": ["a"], "column_encoding": {"b": "DELTA_BYTE_ARRAY"}}
    pq.write_table(pa.table(columns), tmp_path / "t.parquet", row_group_size=1, **options)
    table = read_table(tmp_path / "t.parquet")
    assert [table.text(name).tolist() for name in ("a", "b", "n.m")] == [["x", ""], ["p", "q"], ["1", "2"]]


def workbook(path, cells, count, shared=""):
    """A sheet with the header x, whose other rows are each given by the XML of their `cells`."""
    book = openpyxl.Workbook()
    book.active.append(["x"])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    body = "".join(f'<row r="{row}">{cells.format(row)}</row>' for row in count)
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = (
        members[sheet].replace("</sheetData>", f"{body}</sheetData>").replace("A1:A1", "A1:XFD1048576")
    )
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    members["xl/texts.xml"] = f'<sst xmlns="{space}"><si><t>{shared}</t></si></sst>'
    members["[Content_Types].xml"] = members["[Content_Types].xml"].replace(
        "<Override", f'<Override PartName="/xl/texts.xml" ContentType="{kind}"/><Override', 1
    )
    return zipped(path, members)


@pytest.mark.slow
def test_a_workbook_costs_what_its_values_do(tmp_path):
    path, one = tmp_path / "t.xlsx", '<c r="A{0}"><v>1</v></c>'
    workbook(path, one + '<c r="XFD{0}"/>', range(2, 10_002))
    start = time.process_time()
    assert read_table(path).numbers("x").sum() == 10_000
    assert time.process_time() - start < 5
    for cells, count, message in (
        (one + '<c r="XFD{0}"><v>1</v></c>', range(2, 2000), "when unpacked"),
        ('<c r="A{0}" t="s"><v>0</v></c>', range(2, 5000), "when unpacked"),
        (one, [2, 2_000_000_000], "rows or more"),
    ):
        with pytest.raises(InputError, match=message):
            read_table(workbook(path, cells, count, shared="a" * 30_000))


def test_short_rows_under_a_wide_header_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("x" + ",c" * 9_999 + "\n1" * 10_000)
    with pytest.raises(InputError, match="when unpacked"):
        read_table(tmp_path / "t.csv")
