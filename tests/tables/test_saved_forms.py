"""A table gives the same times, text and numbers however it was saved."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcenv import InputError
from dcenv.tables import Hints, read_chunks, read_table, rows
from dcenv.tables.writing import escape_cell, write_csv

NAMES = [
    "NA",
    "007",
    "=1+1",
    "<script>",
    "../x",
    "Zürich",
    "a,b;c",
    'say "hi"',
    "'x",
    "-",
    "#1",
    "nan",
    "1e3",
]
ZONE = "Europe/Berlin"
TIME_STYLES = {
    "iso": lambda t: t.strftime("%Y-%m-%dT%H:%MZ"),
    "offsets": lambda t: t.tz_convert(ZONE).isoformat(),
    "abbreviations": lambda t: t.tz_convert(ZONE).strftime("%Y-%m-%d %H:%M %Z"),
    "local": lambda t: t.tz_convert(ZONE).strftime("%Y-%m-%d %H:%M:%S"),
    "german": lambda t: t.tz_convert(ZONE).strftime("%d.%m.%Y %H:%M"),
    "british": lambda t: t.tz_convert(ZONE).strftime("%d/%m/%Y %H:%M"),
    "american": lambda t: t.tz_convert(ZONE).strftime("%m/%d/%y %I:%M %p"),
    "words": lambda t: t.tz_convert(ZONE).strftime("%a, %d %b %Y %H:%M:%S %z"),
}


@st.composite
def frames(draw):
    """Six hours around a clock change, or on an ordinary day."""
    start = draw(st.sampled_from(["2023-03-25 22:00Z", "2023-10-28 22:00Z", "2024-01-31 20:00Z"]))
    minutes = draw(st.sampled_from([15, 60]))
    times = pd.date_range(start, periods=360 // minutes, freq=f"{minutes}min")
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    values = (rng.normal(size=len(times)) * 10.0 ** rng.integers(-2, 6, len(times))).round(
        draw(st.integers(1, 6))
    )
    values[0] = 0.5
    return pd.DataFrame({"time": times, "site": rng.choice(NAMES, len(times)), "grid_kw": values})


def assert_reads_as(path, frame, hints=None):
    table = read_table(path, ["time", "site"], hints)
    np.testing.assert_array_equal(table.times("time"), frame["time"].dt.tz_convert(None).to_numpy())
    assert list(table.text("site")) == list(frame["site"])
    np.testing.assert_array_equal(table.numbers("grid_kw"), frame["grid_kw"])


@pytest.mark.slow
@settings(max_examples=150)
@given(
    frame=frames(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"]),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.sampled_from(["", "sep=;\n", 'Load, by site; "2023\n\nExported,2024-02-01\n']),
    header=st.sampled_from([["time", "site", "grid_kw"], [" TIME", "Site ", " Grid kW "]]),
    style=st.sampled_from(sorted(TIME_STYLES)),
    blank_rows=st.booleans(),
    newest_first=st.booleans(),
)
def test_round_trip_through_every_text_form(
    tmp_path_factory,
    frame,
    encoding,
    delimiter,
    marks,
    line_end,
    titles,
    header,
    style,
    blank_rows,
    newest_first,
):
    frame = frame[::-1] if newest_first else frame
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(header)
    for time, site, value in frame.itertuples(index=False):
        number = f"{value:,}".translate({ord("."): marks[0], ord(","): marks[1]})
        writer.writerow([TIME_STYLES[style](time), escape_cell(site), number])
        writer.writerows([[], ["", " ", ""]] * blank_rows)
    path = tmp_path_factory.mktemp("form") / "table.csv"
    path.write_bytes((titles + text.getvalue()).replace("\n", line_end).encode(encoding))
    assert_reads_as(path, frame, Hints(timezone=ZONE))


@pytest.mark.slow
@given(frame=frames())
def test_round_trip_through_parquet_xlsx_and_our_own_csv(tmp_path_factory, frame):
    folder = tmp_path_factory.mktemp("form")
    write_csv(frame, folder / "own.csv")
    frame.assign(time=frame["time"].dt.tz_convert(ZONE)).to_parquet(folder / "table.parquet")
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], ["Time", "Site", "grid_kw"]):
        sheet.append(row)
    for time, site, value in frame.itertuples(index=False):
        sheet.append([time.tz_convert(None).to_pydatetime(), escape_cell(site), value])
    book.save(folder / "table.xlsx")
    for name in ("own.csv", "table.parquet", "table.xlsx"):
        assert_reads_as(folder / name, frame)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.data())
def test_a_damaged_file_gives_a_table_or_a_message(tmp_path_factory, data):
    content = bytearray(b'time,site,kw\n31.01.2023 14:00,"a",1.5\n2023-01-31T15:00+01:00,b,"1,234.5"\n')
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=3))
    path = tmp_path_factory.mktemp("damaged") / "table.csv"
    path.write_bytes(content)
    try:
        table = read_table(path, ["time"], Hints(timezone=ZONE))
        assert np.isfinite(table.numbers("kw")).all()
        assert not np.isnat(table.times("time")).any()
    except InputError as error:
        assert str(path) in str(error)


def test_chunks_add_up_to_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_CELLS", 20)
    path = tmp_path / "log.csv"
    path.write_text("a,b\n" + "".join(f"{n},{n / 2}\n" for n in range(95)))
    chunks = list(read_chunks(path))
    assert max(map(len, chunks)) == 10
    assert np.concatenate([chunk.numbers("b") for chunk in chunks]).tolist() == [n / 2 for n in range(95)]
    assert read_table(path).lines.tolist() == list(range(2, 97))


def test_a_number_in_a_workbook_keeps_its_value_beside_text_with_decimal_commas(tmp_path):
    pd.DataFrame({"text": ["0,5"], "number": [1.234]}).to_excel(tmp_path / "t.xlsx", index=False)
    table = read_table(tmp_path / "t.xlsx")
    assert (table.numbers("text")[0], table.numbers("number")[0]) == (0.5, 1.234)


def test_two_sheets_with_tables_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for year in (2023, 2024):
            pd.DataFrame({"time": ["2024-01-01"], "kw": [year]}).to_excel(
                book, sheet_name=str(year), index=False
            )
    with pytest.raises(InputError, match=r"2023, 2024.*--sheet"):
        read_table(tmp_path / "t.xlsx", ["time"], Hints(given_in="options"))
    assert read_table(tmp_path / "t.xlsx", ["time"], Hints(sheet="2024")).numbers("kw")[0] == 2024
