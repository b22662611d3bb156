from datetime import datetime
from zipfile import ZipFile

import pytest

from nlmeppz.reading import read_data

openpyxl = pytest.importorskip("openpyxl")

TABLE = [["id", "time", "conc"], [1, 0, 1.234], [1, 2, 2.5], [2, 0, 3]]
EXPECTED = {"id": [1, 1, 2], "time": [0, 2, 0], "conc": [1.234, 2.5, 3]}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    return book


@pytest.fixture
def save(tmp_path):
    """Save a workbook, with replacements in its XML for what openpyxl cannot write."""

    def save(book, *replacements):
        book.save(tmp_path / "draft.xlsx")
        path = tmp_path / "data.xlsx"
        with ZipFile(tmp_path / "draft.xlsx") as draft, ZipFile(path, "w") as final:
            for name in draft.namelist():
                part = draft.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
                for old, new in replacements:
                    part = part.replace(old, new)
                final.writestr(name, part)
        return path

    return save


def test_title_units_and_offset(save):
    rows = [["Study 12"], [], [" id", "time ", "conc"], [None, "h", "mg/L"], *TABLE[1:]]
    book = workbook(Data=[[None, *row] for row in rows])
    book["Data"]["XFD1048576"].number_format = "0.0"
    frame = read_data(save(book))
    assert frame.to_dict("list") == EXPECTED
    assert frame.attrs["units"] == {"time": "h", "conc": "mg/L"}


def test_stored_numbers_ignore_the_decimal_mark_of_text(save):
    book = workbook(Data=[*TABLE[:2], ["1", "2", "2,5"], TABLE[3]])
    assert read_data(save(book)).to_dict("list") == EXPECTED


def test_choice_of_sheet(save):
    assert read_data(save(workbook(Notes=[["Hello"]], Data=TABLE))).to_dict("list") == EXPECTED
    path = save(workbook(Day1=TABLE[:2], Day2=TABLE))
    with pytest.raises(ValueError, match="'Day1' and 'Day2'.*sheet="):
        read_data(path)
    with pytest.raises(ValueError, match="Did you mean 'Day2'"):
        read_data(path, sheet="day 2")
    assert read_data(path, sheet="Day2").to_dict("list") == EXPECTED


def test_formulas(save):
    book = workbook(Data=[*TABLE[:3], [2, 0, "=1+2"]])
    for replacements in [(), [(b"<v/>", b"<v>0</v>")]]:
        with pytest.raises(ValueError, match=r"line 4.*'=1\+2' in cell C4 has no saved result"):
            read_data(save(book, *replacements))
    assert len(read_data(save(book), skip_lines=[4])) == 2
    book.calculation.fullCalcOnLoad = False
    assert read_data(save(book, (b"<v/>", b"<v>3</v>"))).to_dict("list") == EXPECTED
    assert read_data(save(book, (b"<v/>", b"<v>0</v>")))["conc"][2] == 0
    blank = read_data(save(book, (b'<c r="C4"', b'<c r="C4" t="str"')))
    assert blank["conc"].isna().tolist() == [False, False, True]


def test_labels_are_read_as_shown(save):
    book = workbook(Data=[["id", "x"], [7, 1], [7, 2], ["NA", 3], ["007", 4]])
    book["Data"]["A2"].number_format = "000"
    assert read_data(save(book), groups="id")["id"].tolist() == ["007", "7", "NA", "007"]


def test_merged_cells_and_hidden_rows(save):
    book = workbook(Data=TABLE)
    book["Data"].merge_cells("A2:A3")
    book["Data"].row_dimensions[4].hidden = True
    frame = read_data(save(book))
    assert frame.to_dict("list") == EXPECTED
    assert frame.attrs["notes"] == [
        "Merged cells gave their value to each row: 'A2:A3'.",
        "Hidden rows were read like the others: 4.",
    ]


@pytest.mark.parametrize(("cell", "text"), [(datetime(2024, 5, 1), "2024-05-01"), ("#DIV/0!",) * 2])
def test_a_date_or_an_error_among_numbers_stays_text(save, cell, text):
    frame = read_data(save(workbook(Data=[*TABLE[:3], [2, 0, cell]])))
    assert frame["conc"].tolist() == ["1.234", "2.5", text]


def test_refusals(save):
    with pytest.raises(ValueError, match="sheet 'Data', line 5.*Total"):
        read_data(save(workbook(Data=[*TABLE, ["Total", None, 6.734]])))
    with pytest.raises(ValueError, match="is empty"):
        read_data(save(workbook(Data=[])))
    path = save(workbook(Data=TABLE))
    with pytest.raises(ValueError, match="do not apply"):
        read_data(path, sep=";")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short"):
        read_data(path)
