"""Workbooks as other programs than Excel write them, and small ones that unpack to a great deal."""

import re
import zipfile
from datetime import timedelta

import openpyxl
import pytest

from fedctrl import FileError


def workbook(oven, time=lambda k: 10 * k, temp=None):
    book = openpyxl.Workbook()
    book.active.append(["time", "valve", "temp"])
    for k, (u, y) in enumerate(zip(oven.u, oven.y, strict=True)):
        book.active.append([time(k), u, temp(k) if temp else y])
    book.save(path := oven.folder / "log.xlsx")
    return path


def edited(path, change):
    """The workbook with `change` applied to the text of each part."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, change(text))
    return path


@pytest.mark.parametrize("start", [0, 23, 100])
def test_elapsed_times_of_a_day_and_more(oven, start):
    oven.check(oven.read(workbook(oven, lambda k: timedelta(hours=start + k / 2))), 1800)


@pytest.mark.parametrize("stored", ["", "<v></v>", "<v>0</v>"])
def test_formulas_that_were_never_calculated(oven, stored):
    path = workbook(oven, temp=lambda k: f"=B{k + 2}*2")
    edited(path, lambda text: re.sub(r"</f><v ?/>|</f><v></v>", "</f>" + stored, text))
    with pytest.raises(FileError, match=r"row 2, column 'temp': its formulas were never calculated. Open"):
        oven.read(path)


def test_a_formula_counts_as_its_result_even_if_that_is_zero(oven):
    oven.y[7] = 0
    path = workbook(oven, temp=lambda k: f"={oven.y[k]}")
    oven.check(
        oven.read(edited(path, lambda text: re.sub(r"<f>(.*?)</f>(<v ?/>|<v></v>)", r"<f>\1</f><v>\1</v>", text)))
    )


def test_one_formula_without_a_result_is_a_gap(oven):
    path = workbook(oven, temp=lambda k: "=B2" if k == 50 else oven.y[k])
    oven.check(oven.read(path, "never calculated"), without=[50])


def test_strict_ooxml(oven):
    def strict(text):
        text = text.replace("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml")
        text = text.replace("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument")
        return re.sub(r't="inlineStr"><is><t>(2025.*?)</t></is>', r't="d"><v>\1</v>', text)

    oven.check(oven.read(edited(workbook(oven, lambda k: oven.cells(k, 10)["t"].isoformat()), strict)))


def test_empty_formatted_cells_in_the_last_column(oven):
    empty = "".join(f'<row r="{row}"><c r="XFD{row}" s="0"/></row>' for row in range(200, 2200))
    oven.check(oven.read(edited(workbook(oven), lambda text: text.replace("</sheetData>", empty + "</sheetData>"))))


def test_a_huge_cell_is_refused(oven):
    path = edited(workbook(oven), lambda text: text.replace(">valve<", f">{'v' * 3_000_000}<"))
    with pytest.raises(FileError, match=r"a huge cell.*Export it as CSV"):
        oven.read(path)


def test_a_stray_cell_is_passed_over_unless_it_would_take_gigabytes(oven):
    def with_cell_at(row):
        stray = f'<row r="{row}"><c r="XFD{row}"><v>1</v></c></row></sheetData>'
        return edited(workbook(oven), lambda text: text.replace("</sheetData>", stray))

    oven.check(oven.read(with_cell_at(125)))
    with pytest.raises(FileError, match="stray cells stretch a sheet to column XFD and row 1000000"):
        oven.read(with_cell_at(1_000_000))


def test_a_table_away_from_the_corner_with_a_clock_that_passes_midnight(oven):
    book = openpyxl.Workbook()
    rows = [["time", "valve", "temp"], *([(23 + k / 60) / 24, oven.u[k], oven.y[k]] for k in range(120))]
    rows[51][2] = "#DIV/0!"
    for number, row in enumerate(rows, 4):
        for column, value in enumerate(row, 3):
            book.active.cell(number, column, value)
        book.active.cell(number, 3).number_format = "h:mm:ss"
    book.save(path := oven.folder / "log.xlsx")
    oven.check(oven.read(path, "at row 55"), 60, without=[50])
