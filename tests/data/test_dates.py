"""Time series with dates. Each says: 3 for two days, 0 for four, and then 5."""

import datetime

import numpy as np
import pytest
from support import box, cli, save

from parspec import InputError
from parspec.case.load import load_case
from parspec.stack import require

DAYS = [datetime.datetime(2024, 2, 26) + datetime.timedelta(days) for days in (0, 2, 6, 10)]
RATES = [3, 0, 5, 5]


def case_with(path, time=None, **keys):
    field = {"Q": {"file": str(path), "interpolation": "step", **keys}}
    timing = {"end": 10, "step": "auto"} | ({"unit": "day"} if time is None else time)
    return box(2, fields=field, heat={"diffusivity": 1, "source": "Q"}, time=timing)


def assert_is_the_series(path, time=None, days=1.0, **keys):
    case = load_case(case_with(path, time, **keys))
    times = days * np.array([0.01, 1.99, 2.01, 5.99, 6.01])
    assert case.fields["Q"].formula({"t": times}).tolist() == [3, 3, 0, 0, 5]
    assert not case.notes


def written(folder, header, row):
    rows = (
        row.format(day=day, rate=rate, n=n)
        for n, (day, rate) in enumerate(zip(DAYS, RATES, strict=True))
    )
    (path := folder / "Q.csv").write_text("\n".join([*header.splitlines(), *rows, ""]))
    return path


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,Q", "{day:%Y-%m-%d},{rate}"),
        ("", "{day:%Y-%m-%d},{rate}"),
        (",Q", "{day},{rate}.0"),
        ("time,Q", "{day:%Y-%m-%dT%H:%M:%S}Z,{rate}"),
        ("Datum;Q [m3/d]", "{day:%d.%m.%Y %H:%M};{rate},0"),
        ("Date\tQ", "{day.month}/{day.day}/{day:%y %I:%M:%S %p}\t{rate}"),
        ("Q,Date", '{rate},"{day:%b %d, %Y}"'),
        ("Date,Q", "{day:%d-%b-%y},{rate}"),
        ("date Q", "{day} {rate}"),
        ("YYYYMMDD,Q", "{day:%Y%m%d},{rate}"),
        (
            "Serial_number:\n1234\nLocation:\nWell 7\nDate,Time,ms,Q,TEMPERATURE",
            "{day:%Y/%m/%d,%H:%M:%S},0,{rate},9.5",
        ),
        (
            '"TOA5","W7","CR1000","8812"\n"TIMESTAMP","RECORD","Q"\n"TS","RN","m3/d"\n"","","Avg"',
            '"{day}",{n},{rate}',
        ),
    ],
)
def test_dates_are_read_as_loggers_write_them(tmp_path, header, row):
    assert_is_the_series(written(tmp_path, header, row))


@pytest.mark.parametrize("heading", ["Days", "T [days]", "time (d)", "elapsed_days"])
def test_a_heading_may_name_the_unit_of_time(tmp_path, heading):
    (path := tmp_path / "Q.csv").write_text(f"{heading},Q\n0,3\n2,0\n6,5\n10,5\n")
    assert_is_the_series(path, {})
    assert_is_the_series(path, {"unit": "hour"}, 24)


def test_workbooks_and_netcdf_have_dates_too(tmp_path):
    require("h5py")
    import openpyxl
    import xarray
    import xlwt

    book, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet, style = old.add_sheet("log"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for k, (day, rate) in enumerate([("Date", "Q"), *zip(DAYS, RATES, strict=True)]):
        book.active.append([day, rate])
        sheet.write(k, 0, day, style)
        sheet.write(k, 1, rate)
    book.save(tmp_path / "Q.xlsx")
    old.save(tmp_path / "Q.xls")
    hours = ("time", [24, 72, 168, 264], {"units": "hours since 2024-02-25 00:00:00"})
    xarray.Dataset({"Q": ("time", RATES)}, {"time": hours}).to_netcdf(
        tmp_path / "Q.nc", engine="scipy"
    )
    for name in ("Q.xlsx", "Q.xls", "Q.nc"):
        assert_is_the_series(tmp_path / name)


def test_time_zones_count_and_all_files_share_one_start(tmp_path):
    (summer := tmp_path / "a.csv").write_text(
        "date,Q\n2024-03-30 12:00+01:00,0\n2024-03-31 12:00+02:00,23\n"
    )
    (utc := tmp_path / "b.csv").write_text("date,R\n2024-03-30 09:00Z,0\n2024-03-31 09:00Z,24\n")
    case = case_with(summer, {"unit": "hour"}, interpolation="linear")
    case["fields"]["R"] = {"file": str(utc)}
    fields = load_case(case).fields
    assert [fields[name].formula({"t": 12.0}) for name in "QR"] == pytest.approx([10, 12])
    fields = load_case(case, [("time.date", "2024-03-30 18:00")]).fields
    assert [fields[name].formula({"t": 0.0}) for name in "QR"] == pytest.approx([6, 8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01/02/2024,3\n03/02/2024,0\n", "day-first or month-first.*%d/%m/%Y"),
        ("2024-02-26,3\n2024-02-30,0\n", "'2024-02-30' is no date"),
        ("2024-02-26,3\nsoon,0\n2024-03-30,1\n", "'soon' on line 3"),
        ("2024-10-27 02:30,3\n2024-10-27 02:30,0\n", "lines 2 and 3 have the same time"),
        ("2024-03-30 12:00 CET,3\n2024-03-31 12:00 CEST,0\n", "time zones differ"),
        ("2024-02-26,3\n2024-02-27,n/a\n2024-03-30,1\n", "line 3.*missing"),
        ("2024-02-26,\n2024-02-27,1\n2024-03-30,1\n", "empty cell on line 2"),
        (",3\n2024-02-27,1\n2024-03-30,1\n", "line 2 is not a date"),
        ("2024-02-26\n2024-02-27\n", "no values"),
        ("45348,3\n45350,0\n", "is not a date"),
    ],
)
def test_a_doubtful_date_is_refused(tmp_path, text, message):
    (path := tmp_path / "Q.csv").write_text("date,Q\n" + text)
    with pytest.raises(InputError, match=message):
        load_case(case_with(path))


def test_the_case_settles_what_the_file_cannot(tmp_path):
    (path := tmp_path / "Q.csv").write_text(
        "date,Q\n01/02/2024,3\n03/02/2024,0\n07/02/2024,5\n11/02/2024,5"
    )
    assert_is_the_series(path, date_format="%d/%m/%Y")
    with pytest.raises(InputError, match=r"time\.unit"):
        load_case(case_with(written(tmp_path, "date,Q", "{day},{rate}"), {}))


def test_a_run_keeps_its_date_and_its_pictures_show_it(solve, tmp_path):
    case = case_with(written(tmp_path, "date,Q", "{day},{rate}"))
    result = solve(case)
    assert result.summary["diagnostics"]["mean_T"] == pytest.approx(26, rel=1e-12)
    assert "date = 2024-02-26" in (result.folder / "case.toml").read_text()
    with pytest.raises(InputError, match="the model has changed"):
        solve(case, {"time.date": datetime.date(2024, 2, 27)}, output=result.folder, resume=True)
    cli("check", save(case, tmp_path), "--plot", cwd=tmp_path)
    cli("plot", result.folder, "series", "-o", "series.svg", cwd=tmp_path)
    assert "2024-Mar" in (tmp_path / "series.svg").read_text()
