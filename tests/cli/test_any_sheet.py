"""Any sheet gives a plan or one line that says what is wrong."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxq._cli import main

NOISE = st.text('0123456789,.:/- TZ+AMPe%="', max_size=20)
DATES = [
    "2024-03-13 ",
    "13/03/2024 ",
    "03/04/24 ",
    "20240313T",
    "31 Feb 2024 ",
    "0000-00-00 ",
    "9999-12-31 ",
    "",
]
CLOCKS = [
    "08:00",
    "08:30",
    "9:00 AM",
    "24:00",
    "25:61",
    "08:00-08:30",
    "23:30-00:00",
    "08:00:00+02:00",
    "0.375",
    "",
]
TIMES = st.tuples(st.sampled_from(DATES), st.sampled_from(CLOCKS)).map("".join) | NOISE
AMOUNTS = (
    st.sampled_from(["0", "12", "7.5", "1,234", "-3", "1e400", "1e-320", "nan", "4:00", "Total", ""]) | NOISE
)
HEADERS = st.sampled_from(
    [("time", "calls", "aht"), ("date", "time", "calls"), ("time", "talk", "wait"), ("", "", "")]
)


@given(HEADERS, st.lists(st.tuples(TIMES, TIMES | AMOUNTS, AMOUNTS), max_size=5), st.sampled_from(",;\t"))
def test_any_sheet_gives_a_plan_or_one_line(tmp_path, capsys, header, rows, delimiter):
    path = tmp_path / "sheet.csv"
    path.write_text("".join(delimiter.join(row) + "\n" for row in [header, *rows]))
    status = main(["staff", str(path), "--json", *(["--aht", "3:00"] if header[2] == "calls" else [])])
    out, err = capsys.readouterr()
    if status == 2:
        assert not out and err.count("\n") == 1
    else:
        plan = json.loads(out, parse_constant=pytest.fail)["plan"]
        assert plan and all(row["servers"] is None or row["servers"] >= 0 for row in plan)
