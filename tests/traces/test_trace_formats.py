"""A file as people save it gives the rows of a clean one, or a message with its line and cause."""

import csv
import gzip
import io
import json
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from adaptor.errors import InputError
from adaptor.traces.escaping import escape
from adaptor.traces.reader import Trace, TraceOptions

NAMES = ["region", "heap", "cache", "ms"]
ROWS = [["Zürich", 2000, True, 1234.5], ["NA", 512, False, 0.25], ["Zürich", 512, True, None]]
CLEAN = "region,heap,cache,ms\nZürich,2000,true,1234.5\nNA,512,false,0.25\nZürich,512,true,\n"
FRAME = pd.DataFrame(ROWS, columns=NAMES)
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]


def trace(content, name="t.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Trace(Path(name), TraceOptions(**options))


def values(opened, names=NAMES, **keywords):
    return [row for _, row in opened.rows(names, **keywords)]


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,,\n", ",\n", "\n \n")},
    "no last line end": CLEAN.strip(),
    "separator after rows only": CLEAN.replace("\n", ",\n").replace("ms,", "ms"),
    "title": "Load test, March\n\n" + CLEAN,
    "padded title": "Load test,,,\nExported,2024,,\n,,,\n" + CLEAN,
    "totals": CLEAN + "Total,,,1234.75\n",
    "hint for Excel": "sep=|\n" + CLEAN.replace(",", "|"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", ", ").replace("NA", '"NA"'),
    "header's case": CLEAN.replace("region,heap", " Region ,HEAP"),
    "index": FRAME.to_csv(),
    "quotes": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "German": "region;heap;cache;ms\nZürich;2.000;WAHR;1.234,5\nNA;512;FALSCH;25%\nZürich;512;WAHR;#NV\n",
    "French": "region;heap;cache;ms\nZürich;2\u202f000;VRAI;1\xa0234,5\nNA;512;FAUX;0,25\nZürich;512;VRAI;-\n",
    "American": 'region,heap,cache,ms\nZürich,"2,000",Yes,"1,234.5"\nNA,5.12E+02,no,.25\nZürich,512.0,Y,NA\n',
    **{f"JSON {way}": FRAME.to_json(orient=way) for way in ("records", "columns", "index", "split", "table")},
    "JSON lists": json.dumps(FRAME.to_dict("list")),
    "JSON Lines": "\n\n".join(map(json.dumps, RECORDS)),
    "indented JSON in UTF-16": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "Parquet": FRAME.astype({"region": "category"}).to_parquet(),
    "xlsx": workbook(Notes=[["Read me"]], Data=[["Load test"], [], NAMES, *ROWS]),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_rows(form, pack):
    content = SAVED[form]
    found = values(trace(pack(content.encode() if isinstance(content, str) else content)))

    assert found == ROWS
    assert all(type(row[2]) is bool for row in found)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("y\n1\nZürich\n".encode("cp1252"), "line 3.*--encoding", {"encoding": "cp1252"}, [1, "Zürich"]),
        ("a;y\n1;5\n2;1.234\n", "line 3.*'1.234'.*--decimal", {"decimal": ","}, [5, 1234]),
        ('a,y\n1,5\n2,"1,234"\n', "line 3.*'1,234'.*--decimal", {"decimal": "."}, [5, 1234]),
        ("a\ty\n1\t950\n2\t1.234\n", "line 3.*--decimal", {"decimal": "."}, [950, 1.234]),
        ("a y\n1 2\n", "no column 'y'", {"separator": " "}, [2]),
        ("Title\nx,z\n1,2\na,y\n3,4\n", "from line 2; --header-line", {"header_line": 4}, [4]),
        (workbook(A=[["y"], [1], [2]], B=[["y"], [3], [4]]), r"sheets \(A, B\)", {"sheet": "b"}, [3, 4]),
    ],
    ids=range(7),
)
def test_an_option_settles_what_is_ambiguous(content, message, options, expected):
    with pytest.raises(InputError, match=message):
        values(trace(content), ["y"])

    assert values(trace(content, **options), ["y"]) == [[each] for each in expected]


BROKEN = {
    "is empty": " \n",
    "line 3: 3 fields, but the header on line 1 has 2": "a,y\n1,2\n1,2,5\n3,4\n",
    "line 4: 1 field": "a,y\n1,2\n\n1",
    "line 2: a quote": 'a,y\n1,"2\n3,4\n',
    "line 3: a quote": 'a,y\n1,2\n1,"2"5\n',
    "more than one column 'y'": "y,y\n1,2\n",
    "line 2: this is not valid JSON": '{"y": 1}\n{"y": x}\n',
    "ends inside a list": '[{"y": 1}',
    "'y' twice": '{"y": 1, "y": 2}',
    "both named 'a.b'": '{"y": 1, "a.b": 1, "a": {"b": 2}}',
    "line 2: a row is a JSON object": '{"y": 1}\n5\n',
    "line 1: the JSON is nested over 64": '{"y":' * 100 + "1" + "}" * 100,
    "nested over 64": '{"y":' + "[" * 100_000,
    "over 16,384 columns": ",".join(["y", *map("c{}".format, range(17_000))]),
    "incomplete gzip": gzip.compress(CLEAN.encode())[:-12],
    "cannot be read as Parquet": SAVED["Parquet"][:-20],
    "damaged workbook": SAVED["xlsx"][:-200],
    "old xls": b"\xd0\xcf\x11\xe0",
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_file_is_refused(message):
    with pytest.raises(InputError, match=message):
        values(trace(BROKEN[message]), ["y"])


@pytest.mark.parametrize("start", ["y\n", "y\n" + "1\n" * 300, '{"y": 1}\n{"y": "'], ids=range(3))
def test_endless_line_is_refused(start):
    with pytest.raises(InputError, match=f"line {start.count(chr(10)) + 1}: the row is over 16,777,216"):
        values(trace(start + "x" * 40_000_000), ["y"])


def test_file_that_unpacks_without_end_is_refused():
    with pytest.raises(InputError, match="over 500 times its size"):
        trace(gzip.compress(b"\n" * 2**24) * 20)
    with zipfile.ZipFile("t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("sheet.xml", "w") as member:
        member.writelines([b" " * 2**24] * 17)
    with pytest.raises(InputError, match="over 500 times its size"):
        Trace(Path("t.xlsx"))


def test_nested_fields_have_dotted_names():
    records = [{"set": {"pool size": 2}, "y": 1}, {"set": {"pool size": 4}, "y": 2, "late": "x"}]
    pq.write_table(pa.Table.from_struct_array(pa.array(records)), "t.parquet")

    for opened in (trace(json.dumps({"version": 1, "events": records})), Trace(Path("t.parquet"))):
        assert sorted(opened.columns) == ["late", "set.pool size", "y"]
        assert values(opened, ["Set.PoolSize", "late"]) == [[2, None], [4, "x"]]


def test_lines_stay_right_across_blocks():
    text, expected, line = ["n,note\r\n"], [], 2
    for number in range(60_000):
        note = "two\r\nlines" if number < 20_000 else "one"
        blank = number % 9973 == 0
        text.append(f'{number},"{note}"\r\n' + "\r\n" * blank)
        expected.append((line, [number, note]))
        line += 1 + note.count("\n") + blank

    assert list(trace("".join(text)).rows(["n", "note"])) == expected
    assert [at for at, _ in trace("n,m\n1,2\n\n,\n3,4\n").rows(["n"])] == [2, 5]


def test_words_that_may_be_names_are_judged_by_their_whole_column():
    opened = trace("country,ok\n" + "NO,no\n" * 60_000 + "SE,yes\n")
    found = values(opened, ["country", "ok"])

    assert (found[0], found[-1]) == (["NO", False], ["SE", True])


def test_text_is_returned_as_it_is_on_request():
    assert values(trace("v,y\n1.10,1\nTRUE,2\nnull,3\n,4\n"), ["v"], as_text=["V"]) == [
        ["1.10"],
        ["TRUE"],
        ["null"],
        [None],
    ]


TRICKY = ["=1+1", "'=1", "''", "'", "", " a", "-", "007", "1,5", "12%", "NA", "no", "Total", "#REF!", "a\r\nb", "inf"]


@given(st.lists(st.text() | st.text("'=1.,e %\n\"N\uff11A") | st.sampled_from(TRICKY), min_size=1), st.text(min_size=1))
@example(TRICKY, "=header")
@example(["a;b"], "c;d")
def test_escaped_text_comes_back_unchanged(texts, header):
    content = io.StringIO()
    csv.writer(content).writerows([["position", escape(header)], *enumerate(map(escape, texts))])
    opened = trace(content.getvalue())

    assert values(opened, [header]) == values(opened, [header], as_text=[header]) == [[text] for text in texts]
    assert not any(escape(text).startswith(tuple("=+-@\t\r")) for text in texts)


def test_ordinary_text_is_left_alone():
    texts = ["'tis", "rock 'n' roll", "none", "on"]

    assert list(map(escape, texts)) == texts
    assert values(trace("\n".join(["a", *texts])), ["a"]) == [[text] for text in texts]
    assert values(trace(json.dumps([{"a": "'=1"}, {"a": " b"}])), ["a"]) == [["'=1"], [" b"]]
