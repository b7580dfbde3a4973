"""One log, saved in many ways, is one log."""

import datetime
import decimal
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from qjax import InputError, QjaxWarning, read_log
from qjax.logs.files import table
from tests.logs.samples import content, desk, stays, workbook

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = (
    "realization,task,class,arrival,departure\n"
    "1,001,NA,0.5,2.25\n1,NA,sévère,1,1204.5\n2,001,NA,3,7.125\n"
)
MODEL = desk(classes=["NA", "sévère"])
LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(f"{change(line)}\n" for line in LINES)


def test_the_clean_file(read):
    log = read(CLEAN, MODEL)
    assert log.tasks.tolist() == ["001", "NA", "001"]
    assert log.task_class.tolist() == [0, 1, 0]
    assert log.task_realization.tolist() == [0, 0, 1]
    assert log.event_time.tolist() == [0.5, 2.25, 1, 1204.5, 3, 7.125]
    assert log.event_row.tolist() == [2, 2, 3, 3, 4, 4]


SAME = {
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled windows line ends": CLEAN.replace("\n", "\r\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a bom": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "mac roman": CLEAN.encode("mac_roman"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned by spaces": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas with tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands commas": CLEAN.replace("1204.5", '"1,204.5"'),
    "thousands points": EUROPEAN.replace("1204,5", "1.204,5"),
    "thousands spaces": EUROPEAN.replace("1204,5", "1\u00a0204,5"),
    "exponents": CLEAN.replace("1204.5", "1.2045E+03"),
    "full-width digits": CLEAN.replace("2.25", "\uff12.25"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes after spaces": each_line(lambda line: ", ".join(f'"{c}"' for c in line.split(","))),
    "header case and spaces": CLEAN.replace(
        LINES[0], "Realisation, TASK ,Class,Arrival ,DEPARTURE"
    ),
    "commented header": "# " + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title rows": 'Waits, "March"; final\n\nExported,today,by,a,tool,with,many,commas\n' + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "trailing separators": each_line(lambda line: line + ","),
    "trailing separators below the header": CLEAN.replace("5\n", "5,\n"),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "other columns": each_line(lambda line: f',"a, b\nc",{line}'),
    "files joined": "\n".join([*LINES[:2], "\ufeff" + LINES[0], *LINES[2:]]),
    "class in another case": CLEAN.replace("sévère", "SÉVÈRE"),
    "nul padding": CLEAN.replace("sévère", "sévère\0\0") + "\x1a",
    "terminal colours": CLEAN.replace("sévère", "\x1b[32msévère\x1b[0m"),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_variant_reads_as_the_clean_file(read, variant):
    assert content(read(SAME[variant], MODEL)) == content(read(CLEAN, MODEL))


@pytest.mark.parametrize(
    ("text", "row"),
    [
        (CLEAN.replace("departure\n", "departure\n,,,(s),(s)\n"), 2),
        (CLEAN.replace("departure\n", "departure\n-,-,-,-,-\n"), 2),
        (CLEAN.replace("departure\n", "departure\n-,-,,,\n"), 2),
        (CLEAN.replace("departure\n", "departure\n,-,,,-\n"), 2),
        (CLEAN + "Total,,,4.5,1213.875\n", 5),
        (CLEAN + "\n(3 rows)\n", 6),
        (CLEAN + "Exported on Monday\n", 5),
        (CLEAN.replace("2,001", "# second day\n2,001"), 4),
        ("```csv\n" + CLEAN + "```\n", 6),
        (each_line(lambda line: line + ",note") + ",,,,,call back\n", 5),
    ],
)
def test_a_row_that_is_no_data_is_skipped_aloud(read, text, row):
    with pytest.warns(QjaxWarning, match=f"Skipped row {row},"):
        log = read(text, MODEL)
    assert content(log) == content(read(CLEAN, MODEL))


def test_rows_are_counted_as_a_spreadsheet_does(read):
    assert read("Title\n\narrival,departure\n\n1,2\n").event_row.tolist() == [5, 5]


@pytest.mark.parametrize(
    ("name", "page"), [("срочный", "cp1251"), ("緊急", "cp932"), ("pilné ř", "cp1250")]
)
def test_the_models_names_settle_the_encoding(read, name, page):
    log = read(f"class,arrival,departure\n{name},1,2\n".encode(page), desk(classes=["x", name]))
    assert log.task_class.tolist() == [1]


def test_a_guessed_encoding_is_said_and_can_be_stated(read):
    raw = "class,arrival,departure\nsévère,1,2\n".encode("cp1252")
    with pytest.warns(QjaxWarning, match="--encoding"):
        assert read(raw).classes == ("sévère",)
    assert read(raw, encoding="cp1251").classes == ("sйvиre",)


def test_columns_are_mapped_to_roles(read):
    text = "Time in,time,arrival,class\n1,4,x,a\n2,6,y,b\n"
    log = read(text, columns={"Arrival": "time_in", "departure": "TIME", "class": ""})
    assert (stays(log), log.classes) == ([3, 4], ("all",))


def test_a_misspelt_optional_column_is_pointed_out(read):
    with pytest.warns(QjaxWarning, match="--column realization=realizations"):
        read("realizations,arrival,departure\n1,1,2\n")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("", {}, ["empty"]),
        (" \n\n", {}, ["empty"]),
        (LINES[0], {}, ["no rows"]),
        (bytes(range(256)) * 9, {}, ["not a table"]),
        (b"PAR1 cut short", {}, ["Parquet"]),
        (b"PK\x03\x04 cut short", {}, ["workbook"]),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, ["unpacked"]),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, ["line 3", "--encoding"]),
        ("Arrived;Left\n1;2\n", {}, ["--column arrival=Arrived --column departure=Left"]),
        ("task,time\n1,2\n", {}, ["'event'", "'task', 'time'"]),
        ("1,2\n3,4\n", {}, ["'arrival' or 'departure'"]),
        (CLEAN, {"columns": {"task": "tusk"}}, ["'tusk'", "Did you mean 'task'"]),
        (CLEAN, {"columns": {"wait": "class", "start": "task"}}, ["no use for --column wait"]),
        ("a,b\n1,2\n", {"columns": {"arrival": "a", "departure": "a"}}, ["both"]),
        ("arrival,arrival,departure\n1,2,3\n", {}, ["columns 1, 2"]),
        ("task,time,event,arrival,departure\n1,1,arrival,1,2\n", {}, ["--column event="]),
        ("arrival,departure\n1,2\n3,5,4,5\n", {}, ["row 3", "more cells"]),
        ("arrival,departure\n" + "1,2\n" * 300 + "1,2,3,4,5,6\n", {}, ["row 302", "6 cells"]),
        ('arrival,departure,note\n1,2,a\n3,4,"b\n5,6,c\n', {}, ["row 3", "quote"]),
        ('arrival,departure,note\n1,2,"a\n3,4,b\n5,6,c"\n', {}, ["row 2", "quote"]),
        (f"task,arrival,departure\n{'x' * 201},1,2\n", {}, ["row 2", "too long"]),
        (CLEAN.replace("2,001", "#REF!,001"), {}, ["row 4", "#REF!"]),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_bad_file_is_refused(refusal, text, options, words):
    message = refusal(text, MODEL, **options)
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    "option",
    [
        {"columns": {"arival": "a"}},
        {"separator": "ab"},
        {"encoding": "klingon"},
        {"decimal": "dot"},
        {"date_order": "dym"},
        {"timezone": "Europe/Londres"},
        {"tick": 0},
    ],
)
def test_a_bad_option_is_refused(read, option):
    flag = next(iter(option)).replace("_", "-").removesuffix("s")
    with pytest.raises(InputError, match=f"--{flag}"):
        read(CLEAN, **option)


def test_a_source_that_is_no_file_is_refused(tmp_path):
    for source in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="cannot be read"):
            read_log(source, MODEL)
    with pytest.raises(InputError, match="path or a pandas DataFrame"):
        read_log([[1, 2]], MODEL)


def test_the_limits(refusal, monkeypatch):
    many = "class,arrival,departure\n" + "".join(f"c{n},1,2\n" for n in range(1001))
    assert "1,001 classes" in refusal(many)
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    assert "3 rows, and the limit is 2" in refusal(CLEAN)
    with pytest.raises(InputError, match="limit is 2"):
        read_log(pd.DataFrame({"arrival": [1] * 3, "departure": [2] * 3}), desk())
    monkeypatch.setattr(table, "MAX_BYTES", 1000)
    assert "GiB" in refusal(many)
    assert "GiB" in refusal(gzip.compress(b" " * 2000))
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", " " * 2000)
    assert "GiB" in refusal(archive.getvalue())


def frame():
    return pd.read_csv(io.StringIO(CLEAN), keep_default_na=False, dtype={"task": str})


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f,
        lambda f: f.astype(object),
        lambda f: f.astype(str),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype({"class": "category", "realization": float, "arrival": "float32"}),
        lambda f: f.set_index(["realization", "task"]),
        lambda f: f.set_axis([7, 7, 7]),
        lambda f: f.assign(departure=f["departure"].map(lambda t: decimal.Decimal(str(t)))),
    ],
)
def test_a_data_frame(read, change):
    given = change(frame())
    before = given.copy()
    assert content(read_log(given, MODEL)) == content(read(CLEAN, MODEL))
    pd.testing.assert_frame_equal(given, before)


def test_a_data_frames_rows_are_named_by_its_index():
    given = pd.DataFrame({"arrival": [1, 5], "departure": [2, 4]}, index=[10, 20])
    with pytest.raises(InputError, match="row 20"):
        read_log(given, desk())


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.dt.tz_localize("Europe/Paris"),
        lambda t: t.dt.time,
        lambda t: t - t.iloc[0].normalize(),
        lambda t: t.astype(object),
    ],
)
def test_typed_times_in_a_data_frame_and_in_parquet(tmp_path, convert):
    times = pd.Series(pd.to_datetime(["2024-03-04 09:00:00.0", "2024-03-04 09:01:30.5", None]))
    times = convert(times)
    given = pd.DataFrame(
        {"arrival": times.iloc[[0, 1]].array, "departure": times.iloc[[1, 2]].array}
    )
    given.to_parquet(tmp_path / "log.parquet")
    for source in (given, tmp_path / "log.parquet"):
        np.testing.assert_array_equal(stays(read_log(source, desk())), [90.5, np.nan])


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path, read):
    rows = [[], [None, "Waits"], *([None, *r] for r in [frame().columns, *frame().values])]
    path = workbook(tmp_path / "log.XLSX", cover=[["Read me"]], blank=[], data=rows)
    log = read_log(path, MODEL)
    assert content(log) == content(read(CLEAN, MODEL))
    assert log.event_row[0] == 4


def test_a_workbooks_dates_and_times(tmp_path):
    day, header = datetime.datetime(2024, 3, 4), ["arrival", "departure"]
    path = workbook(
        tmp_path / "log.xlsx",
        dates=[header, [day, day + datetime.timedelta(seconds=3701)]],
        times=[header, [datetime.time(9, 0, 1), datetime.time(13, 0, 8)]],
    )
    with pytest.raises(InputError, match=r"'dates', 'times'.*--sheet"):
        read_log(path, desk())
    with pytest.raises(InputError, match="Did you mean 'dates'"):
        read_log(path, desk(), sheet="date")
    assert stays(read_log(path, desk(), sheet="dates")) == [3701]
    assert stays(read_log(path, desk(), sheet="Times")) == [14407]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A3+1"])
def test_a_cell_without_a_value_is_not_a_task_that_was_cut_off(tmp_path, cell):
    path = workbook(
        tmp_path / "log.xlsx", data=[["arrival", "departure"], [1, 2], [3, cell], [4, 5]]
    )
    with pytest.raises(InputError, match="row 3") as caught:
        read_log(path, desk())
    assert cell in str(caught.value)


def test_a_workbook_without_a_log(tmp_path):
    with pytest.raises(InputError, match="Its columns are 'In', 'Out'"):
        read_log(workbook(tmp_path / "log.xlsx", data=[["In", "Out"], [1, 2]]), desk())


def test_a_last_row_of_a_class_called_total_is_no_footer(read):
    log = read("class,arrival,departure\ntotal,0,1\npartial,1,3\ntotal,3,6\n")
    assert (log.departure - log.arrival).tolist() == [1, 2, 3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["Session", "run_id", "Day"])
def test_a_column_that_may_hold_the_realizations_is_pointed_out(read, header):
    text = f"{header},arrival,departure\n1,1,3\n2,2,4\n"
    with pytest.warns(QjaxWarning, match=f"--column realization={header}; if not"):
        read(text)
    assert len(read(text, columns={"realization": ""}).realizations) == 1
