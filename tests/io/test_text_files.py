"""Delimited text, in every encoding, separator and convention for numbers."""

import csv
import io
import sys
import unicodedata
from contextlib import nullcontext

import numpy as np
import pytest

from lmmresid.errors import DataWarning, LmmresidError
from lmmresid.io import as_labels, as_numbers, as_predictor, file_limits, read_table

pytestmark = pytest.mark.filterwarnings("error")


def german(frame):
    return frame.to_csv(index=False, sep=";", decimal=",")


def plain(frame, **options):
    return frame.to_csv(index=False, **options)


def grouped(frame, thousands, decimal, sep):
    marks = str.maketrans(",.", thousands + decimal)
    written = {
        name: frame[name].map(lambda x: f"{x:,}".translate(marks), na_action="ignore")
        for name in ("conc", "n")
    }
    return plain(frame.assign(**written), sep=sep)


FORMS = {
    "plain": plain,
    "tabs": lambda d: plain(d, sep="\t"),
    "bars": lambda d: plain(d, sep="|"),
    "spaces": lambda d: plain(d, sep=" ", na_rep="NA"),
    "aligned": lambda d: plain(d, sep=" ", na_rep="NA").replace("1 ", "1  \t "),
    "spaces and decimal commas": lambda d: plain(d, sep=" ", na_rep="NA", decimal=","),
    "semicolons": german,
    "quoted decimal commas": lambda d: plain(d, decimal=","),
    "all quoted": lambda d: plain(d, quoting=csv.QUOTE_ALL),
    "padded quotes": lambda d: plain(d, quoting=csv.QUOTE_ALL).replace(",", " , "),
    "padded": lambda d: plain(d).replace(",", " \u00a0, "),
    "sep line": lambda d: "sep=;\r\n" + german(d),
    "title": lambda d: "Ring trial, spring 2024\n" + german(d),
    "title with commas": lambda d: "Ring trial, spring, final\n" + plain(d),
    "title as wide as the table": lambda d: "Ring trial, spring, final, v2\n\n" + plain(d),
    "title over spaces": lambda d: "The ring trial of last spring\n" + plain(d, sep=" ", na_rep="NA"),
    "padded title": lambda d: "Ring trial;;;\nOperator:;Kim;;\n;;;\n" + german(d),
    "comments": lambda d: "# made by the LIMS\n# v2\n" + plain(d) + "# end\n",
    "footer": lambda d: plain(d) + "\nConfidential\n",
    "fence": lambda d: "```\n" + plain(d) + "```\n",
    "empty rows": lambda d: "\n\n" + plain(d).replace("\n", "\n,,,\n\n"),
    "empty columns": lambda d: "\n".join(f",{line},," for line in plain(d).replace(",", ",,").splitlines()),
    "separator ends data rows": lambda d: plain(d).replace("\n", ",\n").replace(",\n", "\n", 1),
    "repeated header": lambda d: plain(d[:3]) + plain(d[3:]),
    "unicode minus": lambda d: plain(d).replace("-", "−"),
    "decomposed accents": lambda d: unicodedata.normalize("NFD", plain(d)),
    "protected zeros": lambda d: plain(d).replace("\n01,", '\n="01",'),
    "thousands commas": lambda d: grouped(d, ",", ".", ","),
    "thousands points": lambda d: grouped(d, ".", ",", ";"),
    "thousands spaces": lambda d: grouped(d, "\u202f", ",", ";"),
    "thousands apostrophes": lambda d: grouped(d, "'", ".", ";"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_table(read, clean, assert_clean, form):
    assert_clean(read(FORMS[form](clean)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, clean, assert_clean, encoding, line_end):
    frame = read(german(clean).replace("\n", line_end).encode(encoding))
    assert_clean(frame)
    assert frame.index.tolist() == [2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("spelling", ["", "NA", "N/A", ".", "#N/A", "NaN", "null", "n.a."])
def test_spellings_of_missing(read, clean, assert_clean, spelling):
    assert_clean(read(plain(clean, na_rep=spelling)))


@pytest.mark.parametrize(
    "text",
    [
        '"g" "y"\n"r1" "a b" 1.5\n"r2" "c" 2\n',
        'g y\nr1 "a b" 1.5\nr2 c 2\n',
        "g\ty\nr1\ta b\t1.5\nr2\tc\t2\n",
        '"g" "y"\n"r1" "a b" 1,5\n"r2" "c" 2\n',
        '"g","y"\n"r1","a b",1.5\n"r2","c",2\n',
        '"","g","y"\n"r1","a b",1.5\n"r2","c",2\n',
    ],
)
def test_row_names_of_r_become_a_column(read, text):
    assert read(text).to_dict("list") == {"rownames": ["r1", "r2"], "g": ["a b", "c"], "y": [1.5, 2]}


def test_detected_line(read, clean):
    frame = read(("Title\n\n" + german(clean)).encode("cp1252"))
    assert frame.attrs["detected"] == (
        "Windows-1252 assumed (giving 'Zürich'); semicolon-separated; header in row 3; decimal comma; "
        "6 rows, 4 columns"
    )


def test_rows_are_numbered_as_in_an_editor(read):
    frame = read('sep=,\nTitle\ng,y\na,1\n\n"b\nc",2\nd,3\n')
    assert (frame.index.name, frame.index.tolist()) == ("row", [4, 6, 8])


def test_a_column_named_row_can_be_grouped_by(read):
    assert read("row,y\n1,2\n1,3\n").groupby("row")["y"].sum().tolist() == [5]


def test_standard_input(monkeypatch, clean, assert_clean):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(german(clean).encode("utf-16"))))
    assert_clean(read_table("-"))


@pytest.mark.parametrize("text", ["Oil content\n1,5\n2,25\n", "Oil content\n1.5\n2.25\n"])
def test_one_column(read, text):
    assert read(text).to_dict("list") == {"Oil content": [1.5, 2.25]}


@pytest.mark.parametrize(("sep", "label"), [(",", "a;b"), (";", "a,b"), ("\t", "a,b,c,d"), (",", "a b c d")])
def test_labels_that_hold_other_separators(read, sep, label):
    frame = read(sep.join("gxy") + f"\n{label}{sep}1{sep}2" * 20)
    assert frame.to_dict("list") == {"g": [label] * 20, "x": [1] * 20, "y": [2] * 20}


def test_options_override(read):
    frame = read("a:b\nmiasto:y\nŁódź:1\n".encode("cp1250"), encoding="cp1250", sep=":", header_row=2)
    assert frame.to_dict("list") == {"miasto": ["Łódź"], "y": [1]}


@pytest.mark.parametrize("ids", [["01", "1"], ["1.1", "1.10"], ["1E2", "100"], [str(2**60), str(2**60 + 1)]])
def test_identifiers_stay_apart(read, ids):
    frame = read(f"id,y\n{ids[0]},1\n{ids[1]},2\n")
    with pytest.warns(DataWarning, match="--text id") if ids[1] in ("1", "1.10") else nullcontext():
        assert as_labels(frame, "id").tolist() == ids


@pytest.mark.parametrize("text", ["g,y\na,1.1\nb,1.10\nc,2\n", "g;y\na;1,1\nb;1,10\nc;2\n"])
def test_two_spellings_of_a_measurement_are_still_numbers(read, text):
    frame = read(text)
    assert as_numbers(frame, "y").tolist() == [1.1, 1.1, 2]
    assert as_predictor(frame.iloc[1:], "y").tolist() == [1.1, 2]


@pytest.mark.parametrize("convert", [as_numbers, as_predictor])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g;y\na;0,5\nb;<0,5\nc;1,5\n", "'y', row 3: '<0,5' is not a number"),
        ("g,y\na,n.d.\nb,1\nc,2\n", "'y', row 2: 'n.d.' is not a number.*--missing n.d."),
        ("g,y\na,1\nb,#DIV/0!\nc,2\n", "row 3: '#DIV/0!'"),
        ('g,y\na,5\nb,"1,234"\n', "row 3: '1,234' is ambiguous.*decimal=\",\" / --decimal ,"),
        ("g;y\na;1,234\nb;2,500\n", "row 2: '1,234' is ambiguous"),
        ("g;y\n1.1;1,234\n1.2;2,500\n", "row 2: '1,234' is ambiguous"),
        ("g;y\na;1.234\nb;2.500\n", "row 2: '1.234' is ambiguous"),
        ("g\ty\na\t987\nb\t1.234\n", "row 3: '1.234' is ambiguous"),
        ("g;y\na;1.5\nb;2,5\nc;3,5\n", "row 2: '1.5' does not have the decimal mark ','"),
        ("g,y\na,03/04/2024\nb,05/04/2024\n", "row 2: '03/04/2024' is ambiguous.*--dates dmy"),
        ("g,y\na,2024-02-01\nb,2024-02-30\n", "row 3: '2024-02-30' is not a date"),
        ("g,y\na,2024-02-01\nb,soon\nc,2024-02-03\n", "row 3: 'soon' is not a date"),
    ],
)
def test_doubtful_values_are_refused_only_when_used_as_numbers(read, convert, text, message):
    frame = read(text)
    assert as_labels(frame, "y").tolist() == [
        row[1] for row in csv.reader(text.splitlines()[1:], delimiter=text[1])
    ]
    with pytest.raises(LmmresidError, match=message):
        convert(frame, "y")


@pytest.mark.parametrize(
    ("options", "expected"), [({"decimal": ","}, 1.234), ({"thousands": ","}, 1234), ({"decimal": "."}, 1234)]
)
def test_options_settle_ambiguous_numbers(read, options, expected):
    assert read("g;y\na;1,234\nb;5\n", **options)["y"].tolist() == [expected, 5]


def test_the_convention_outlasts_filtering(read):
    frame = read("x;y\n0,5;1.234\n1,5;n.d.\n2,5;2.000\n")
    assert as_numbers(frame[frame["y"] != "n.d."], "y").tolist() == [1234, 2000]


@pytest.mark.parametrize(
    ("first", "second", "options", "days"),
    [
        ("2024-04-03", "2024-04-13", {}, 10),
        ("03.04.2024", "05.04.2024", {}, 2),
        ("03/04/2024", "13/04/2024", {}, 10),
        ("4/3/24", "4/13/24", {}, 10),
        ("03/04/2024", "05/04/2024", {"dates": "dmy"}, 2),
        ("03/04/2024", "05/04/2024", {"dates": "mdy"}, 61),
        ("03APR2024", "13-Apr-24", {}, 10),
        ("Apr 3, 2024", "13 April 2024", {}, 10),
        ("2024-04-03 12:00 AM", "2024-04-03 6:00 PM", {}, 0.75),
        ("2024-04-03T06:00:00+06:00", "2024-04-03T12:00:00Z", {}, 0.5),
    ],
)
def test_dates_serve_as_time(read, first, second, options, days):
    frame = read(f"g;t\na;{second}\nb;\nc;{first}\n", **options)
    assert frame["t"].dtype.kind == "M"
    np.testing.assert_array_equal(as_predictor(frame, "t"), [days, np.nan, 0])


def test_plot_numbers_are_not_dates(read):
    assert as_predictor(read("plot,y\n1.2.10,1\n1.2.11,2\n"), "plot").tolist() == ["1.2.10", "1.2.11"]


def test_own_spellings_of_missing(read):
    frame = read("g,y\na,lost\nb,-999.0\nc,NA\nd,2\n", missing=["lost", -999])
    np.testing.assert_array_equal(frame["y"], [np.nan, np.nan, np.nan, 2])


def test_na_among_country_codes(read):
    text = "land,y\nZA,1\nNA,NA\n"
    with pytest.warns(DataWarning, match="'land'.*'NA' is taken as missing"):
        assert read(text)["land"].isna().tolist() == [False, True]
    frame = read(text, missing="")
    assert frame["land"].tolist() == ["ZA", "NA"]
    assert frame["y"].isna().tolist() == [False, True]


def test_none_and_sodium_are_labels(read):
    assert read("salt,y\nNone,1\nNa,2\nK,3\n")["salt"].tolist() == ["None", "Na", "K"]


def test_short_rows_are_filled_with_a_warning(read):
    with pytest.warns(DataWarning, match="Row 3 has fewer cells"):
        frame = read("g,x,y\na,1,2\nb,3\nc,4,5\n")
    np.testing.assert_array_equal(frame["y"], [2, np.nan, 5])


def test_a_total_is_pointed_out(read):
    with pytest.warns(DataWarning, match=r"Row 4 \('Total'\) looks like a summary"):
        assert len(read("g,y\na,1\nb,2\nTotal,3\n")) == 3


def test_a_last_row_with_only_its_label_is_data(read):
    assert read("g,y\na,1\nb,2\nc,\n")["g"].tolist() == ["a", "b", "c"]


@pytest.mark.parametrize(
    "text",
    ["g,y\n\na,n.d.\na,2\nb,3\nb,4\n", ",y\na,<1\nb,2\nc,3\nd,4\n", "g,8,9\na,ND,ND\nb,1,2\nc,2,3\nd,1,1\n"],
)
def test_text_in_the_first_row_does_not_make_it_the_header(read, text):
    assert len(read(text)) == 4


def test_row_names_before_whole_numbers(read):
    assert read('"x","y"\n"1",80,27\n"2",75,25\n')["y"].tolist() == [27, 25]


def test_duplicated_and_absent_names(read):
    frame = read("g,y,y,\na,1,2,3\nb,4,5,6\n")
    assert frame.columns.tolist() == ["g", "y", "y", "column4"]
    with pytest.raises(LmmresidError, match="'y' is duplicated: columns 2, 3"):
        as_numbers(frame, "y")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("g,y\n", {}, "no data below the header"),
        ("a,1.5\na,2.5\nb,3\n", {}, "no header: row 1"),
        ("g,y\na,1\nb,2,5\nc,3\n", {}, "Row 3 has 3 cells, but the header has 2"),
        ("id,y\n1,1,5\n2,2,5\n", {}, "Row 2 has 3 cells.*decimal commas"),
        ("g x y\na 1 2\nb 3\nc 4 5\n", {}, "Row 3 has 2 cells.*Write NA"),
        ('g,y\na,1\n"b,2\nc,3\n', {}, "Row 3 has a quote"),
        ('g,x,y\na,1,2\n",2,3\n",3,4\nb,4,5\n', {}, "Row 3 has a quote"),
        ("g,y\nKöln,1\n".encode() + "Köln,2\n".encode("cp1252"), {}, "Row 3 is not text in UTF-8"),
        (b"\x1f\x8b\x08", {}, "compressed"),
        (b"\x89PNG\0\0\0\1", {}, "neither text nor"),
        (b"PK\x03\x04broken", {}, "damaged"),
        (b"PAR1\x15broken", {}, "Parquet file is damaged"),
        (bytes(12) + b"\xc2\xea\x81\x60", {}, "SAS file is damaged"),
        ("g,y\na,1\n", {"encoding": "klingon"}, "no encoding 'klingon'"),
        ("g,y\na,1\n", {"sep": "::"}, "one character"),
        ("g,y\na,1\n", {"sheet": "Data"}, "no sheets"),
        ("g,y\na,1\n", {"header_row": 0}, "Rows count from 1"),
        ("g,y\na,1\n", {"dates": "dym"}, "Choose from"),
        ("g,y\na,1\n", {"decimal": ",", "thousands": ","}, "must differ"),
    ],
)
def test_bad_input_names_its_cause(read, content, options, message):
    with pytest.raises(LmmresidError, match=message):
        read(content, **options)


def test_absent_file_and_folder(tmp_path):
    with pytest.raises(LmmresidError, match="There is no file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(LmmresidError, match="Cannot read"):
        read_table(tmp_path)


def test_limits(read, clean, monkeypatch):
    monkeypatch.setattr(file_limits, "MAX_CELLS", 20)
    with pytest.raises(LmmresidError, match="limit of 20 cells; at this width 5 rows would fit"):
        read(plain(clean))
    monkeypatch.setattr(file_limits, "MAX_BYTES", 10)
    with pytest.raises(LmmresidError, match="The file is larger than the limit"):
        read(plain(clean))
