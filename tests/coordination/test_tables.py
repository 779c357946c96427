import contextlib
from datetime import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordination import InputError
from coordination.files import InputFile
from coordination.horizon import RollingHorizon, read_profiles
from coordination.tables import Table

CLEAN = "name,p_mw\nMühle,1.5\nb,20\n"


def file(content):
    return InputFile("t.csv", "t.csv", content if isinstance(content, bytes) else content.encode())


def read(content):
    table = Table(file(content), required=["name", "p_mw"], optional=["profile"])
    values = dict(zip(table.text("name", unique=True), table.numbers("p_mw", least=0).tolist(), strict=True))
    table.raise_faults()
    return values


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "Units, May\n\n" + CLEAN + ",\n\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        ' P MW ,note, Name \n"1,5",x,Mühle\n2e1,, b\n',
    ],
)
def test_tables_as_people_save_them_give_the_clean_result(content):
    assert read(content) == {"Mühle": 1.5, "b": 20}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;p_mw\na;1,234\n", 'row 2, column p_mw: "1,234" is ambiguous. Write 1234 or 1,2340'),
        ("name;p_mw\na;1.234\nb;2,5\n", 'row 2, column p_mw: "1.234" is ambiguous'),
        ("name,p_mw\na,4,5\n", "row 2: has more cells"),
        ("title\n\nname,p_mw\na,\n", "row 4, column p_mw: is empty"),
        ("name,p_mw\na,1\na,2\n", 'row 3, column name: "a" is already in row 2'),
        ("name,p_mw\na,nan\n", '"nan" is not a number'),
        ("name,p_mw\na,-1\n", "-1 is not at least 0"),
        ("name,p_kw\na,1\n", "has no column p_mw. Its header reads: name, p_kw"),
        ("name,p_mw,p_mw\na,1,2\n", "two columns are called p_mw"),
        ("name,p_mw,profil\na,1,x\n", 'column "profil" is not known. Did you mean "profile"'),
        ("", "It is empty"),
        ("name,p_mw\n", "has a header but no rows"),
        ("name,p_mw\nГума,1\n".encode("cp1251"), "line 2: neither UTF-8 nor Western"),  # noqa: RUF001
        ("name,p_mw\nLaë,1\n".encode() + b"\xe9,2\n", "line 2: neither UTF-8 nor Western"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_faults_name_file_row_and_column(content, message):
    with pytest.raises(InputError, match=f"^t.csv.*{message}"):
        read(content)


def test_a_clear_decimal_comma_settles_the_doubtful_ones():
    assert read("name;p_mw\na;1,234\nb;2,5\n") == {"a": 1.234, "b": 2.5}


@given(st.text(alphabet='ab1,.;"\n\t -e', max_size=40))
def test_damaged_tables_give_values_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        assert all(value >= 0 for value in read("name,p_mw\n" + text).values())


def profiles(times, **horizon):
    rows = "".join(f"{time},{row}\n" for row, time in enumerate(times))
    return read_profiles(file("time,load\n" + rows), RollingHorizon(**horizon))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"]
)
def test_spellings_of_times(form):
    series = profiles(
        pd.date_range("2024-04-13", periods=5, freq="h").strftime(form), start="2024-04-13T02:00", intervals=2
    )
    assert series.series("Load", "").tolist() == [2, 3]


def test_finer_rows_are_averaged_and_coarser_ones_hold():
    assert profiles(pd.date_range("2024-01-01", periods=8, freq="15min"), intervals=2).series("load", "").tolist() == [
        1.5,
        5.5,
    ]
    held = profiles(pd.date_range("2024-01-01", periods=2, freq="h"), intervals=4, interval_minutes=30)
    assert held.series("load", "").tolist() == [0, 0, 1, 1]
    assert held.times[3] == datetime(2024, 1, 1, 1, 30)


def test_windows_shorten_where_the_table_ends():
    assert len(profiles(pd.date_range("2024-01-01", periods=4, freq="h"), intervals=3, window=4)) == 4


def test_clock_change_needs_offsets():
    times = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")
    assert profiles(times, intervals=5).label(3) == "2024-10-27 02:00+01:00"
    with pytest.raises(InputError, match=r"row 5, column time.*give UTC offsets"):
        profiles(times.tz_localize(None), intervals=5)


@pytest.mark.parametrize(
    ("times", "horizon", "message"),
    [
        (["03/04/2025 00:00", "03/04/2025 01:00"], {}, "could have the day or the month first"),
        (["2025-01-01 00:00", "soon"], {}, 'row 3, column time: "soon"'),
        (["2025-01-01 00:00", "2025-01-01 01:00"], {"start": "2024-01-01"}, "horizon.start: no row"),
        (["2025-01-01 00:00", "2025-01-01 00:25"], {}, "do not fit intervals of 60 minutes"),
    ],
)
def test_faults_in_times(times, horizon, message):
    with pytest.raises(InputError, match=message):
        profiles(times, **horizon)
