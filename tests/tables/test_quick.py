"""The quick path and the careful one give the same table, or the same error."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from misspec import InputError
from misspec.tables import quick
from misspec.tables.options import ReadOptions
from misspec.tables.reader import read_table

ROWS = 1100
COLUMNS = {
    "x": lambda j: f"{j / 7:.5f}",
    "n": lambda j: str(j % 13 - 3),
    "m": lambda j: f"{j % 9 + 1}.{j % 10}00",
    "g": lambda j: ["north", "South", '"a b"'][j % 3],
    "day": lambda j: f"2021-03-{j % 28 + 1:02}",
    "comma": lambda j: f'"{j},5"',
}
CELLS = [
    *(
        "",
        " ",
        "NA",
        "n/a",
        "Nan",
        "nan(1)",
        "none",
        "-",
        "inf",
        "-Infinity",
        "1e999",
        "0x10",
        "+5",
        "-0",
    ),
    *(
        "1.000",
        "007",
        "1500000000000000001",
        '"1,5"',
        '"1,000"',
        " 7 ",
        "12%",
        "(5)",
        "５",
        "1_0",
        "1e3",
        ".5",
        "5.",
        "--5",
        "refused",
    ),
    *(
        '"two\nlines"',
        ' "q"',
        '"open',
        'a"b',
        "\ufeff1",
        "\x00",
        "south",
        "Total",
        "x",
        "2021-13-01",
    ),
]
LINES = ["", " ", "Source: survey", "1", "HEADER", "EMPTY", "TOTAL", "LONG"]
PLACES = st.sampled_from([0, 1, 700, 1050, ROWS - 1])


def read(path, smallest, options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quick, "SMALLEST_BYTES", smallest)
        try:
            return read_table(path, options, "x ~ n + m + g")
        except InputError as error:
            return str(error)


def write(path, names, cells=(), lines=(), delimiter=",", ending="\n", title="", index=False):
    rows = [[COLUMNS[name](j) for name in names] for j in range(ROWS)]
    for place, column, cell in cells:
        rows[place][column % len(names)] = cell
    header = [""] * index + names
    text = [delimiter.join([str(j)] * index + row) for j, row in enumerate(rows)]
    special = {
        "HEADER": header,
        "EMPTY": [""] * len(header),
        "TOTAL": ["Total"] + ["1"] * (len(header) - 1),
        "LONG": ["1"] * (len(header) + 1),
    }
    for place, line in lines:
        text.insert(place + 1, delimiter.join(special.get(line, [line])))
    path.write_bytes((title + ending.join([delimiter.join(header), *text, ""])).encode())


@settings(max_examples=120)
@given(
    names=st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=4, unique=True),
    cells=st.lists(st.tuples(PLACES, st.integers(0, 3), st.sampled_from(CELLS)), max_size=2),
    lines=st.lists(st.tuples(PLACES, st.sampled_from(LINES)), max_size=1),
    delimiter=st.sampled_from(",,;\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "", "\ufeff", "A title\n\n"]),
    index=st.booleans(),
    options=st.sampled_from([{}, {}, {}, {"missing": ["5"]}, {"decimal": ","}, {"decimal": "."}]),
)
def test_the_two_paths_agree(tmp_path_factory, options, **layout):
    write(path := tmp_path_factory.mktemp("quick") / "data.csv", **layout)
    fast, careful = (read(path, smallest, ReadOptions(**options)) for smallest in (0, 2**60))
    if isinstance(careful, str):
        assert fast == careful
    else:
        pd.testing.assert_frame_equal(fast.frame, careful.frame, check_exact=True)
        assert (str(fast.problems), fast.notes) == (str(careful.problems), careful.notes)


def test_only_awkward_columns_take_the_careful_path(tmp_path, monkeypatch):
    monkeypatch.setattr(quick, "SMALLEST_BYTES", 0)
    path, names = tmp_path / "data.csv", ["x", "n", "m", "g"]
    write(path, names, [(1050, 0, "NA")], title="A title\n", index=True)
    assert quick.read_quickly(path.read_bytes(), ReadOptions(), {"x"}).text == ["m", "g"]
    write(path, names, [(1050, 1, "12%")])
    assert quick.read_quickly(path.read_bytes(), ReadOptions(), {"x"}).text == ["n", "m", "g"]
