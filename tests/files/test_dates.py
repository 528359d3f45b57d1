"""Dates, zones and daylight saving."""

from datetime import UTC, date, datetime

import pytest

from jaxrul import InputError, read_fleet


def log(*times, name="time"):
    return f"unit,{name},value\n" + "".join(f'A,"{time}",{at}\n' for at, time in enumerate(times))


@pytest.mark.parametrize(
    "times",
    [
        ("2024-03-01", "2024-03-15"),
        ("2024-3-1", "2024-3-15"),
        ("01/03/2024", "15/03/2024"),
        ("3/1/24", "3/15/24"),
        ("1. 3. 2024", "15. 3. 2024"),
        ("1 März 2024", "15-Mar-24"),
        ("March 1st, 2024", "Fri 15 Mar 2024"),
        ("20240301", "20240315"),
        ("45352", "45366"),
    ],
)
def test_dates_give_ages_in_days_and_dates_back(times, read):
    fleet = read(log(*times, name="Date"))
    assert (fleet.times.tolist(), fleet.time_unit, fleet.latest) == ([0, 14], "days", date(2024, 3, 15))
    assert "Ages and lives are in days, and ages count from each unit's first reading." in fleet.notes


@pytest.mark.parametrize("mark", "/.-")
def test_day_and_month_are_never_guessed(mark, read):
    content = log("01/02/2024".replace("/", mark), "01/03/2024".replace("/", mark))
    with pytest.raises(InputError, match=r"row 2.*1 February 2024 or 2 January 2024.*--date-order"):
        read(content)
    assert read(content, date_order="dmy").times[1] == 29
    assert read(content, date_order="mdy").times[1] == 1


def test_a_two_digit_year_that_could_come_first_is_not_guessed(read):
    content = log("24/01/15", "24/01/16")
    with pytest.raises(InputError, match="--date-order ymd"):
        read(content)
    assert read(content, date_order="ymd").latest == date(2024, 1, 16)


def test_one_file_settles_the_order_for_the_others(tmp_path):
    (tmp_path / "A.csv").write_text("date,wear\n01/02/2024,1\n01/03/2024,2\n")
    (tmp_path / "B.csv").write_text("date,wear\n13/02/2024,1\n")
    assert read_fleet(tmp_path).unit("A")[0].tolist() == [0, 29]


def test_epoch_seconds_a_minute_apart_are_exact(read):
    fleet = read(log(1_700_000_000, 1_700_000_060, 1_700_000_120.25))
    assert (fleet.times.tolist(), fleet.time_unit) == ([0, 60, 120.25], "seconds")
    assert fleet.dates(0)[0] == datetime.fromtimestamp(1_700_000_000, UTC)


def test_a_billion_cycles_are_not_epoch_times(read):
    assert read(log(1_700_000_000, name="Cycles")).times[0] == 1.7e9
    assert read(log(1_700_000_000), epoch="no").times[0] == 1.7e9
    assert read(log(5, 65), epoch="s").times.tolist() == [0, 60]


def test_offsets_carry_a_change_of_clocks(read):
    for times in (
        ("2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"),
        ("2024-03-31 01:30 CET", "2024-03-31 03:30 CEST"),
    ):
        assert read(log(*times), time_unit="hours").times.tolist() == [0, 1]


def test_dates_come_back_in_the_files_offset(read):
    assert read(log("2024-01-01 23:30-0500")).latest.isoformat() == "2024-01-01T23:30:00-05:00"


def test_local_times_across_the_spring_change(read):
    content = log("2024-03-31 01:30", "2024-03-31 03:30")
    assert read(content, time_zone="Europe/Berlin", time_unit="hours").times.tolist() == [0, 1]
    fleet = read(content, time_unit="hours")
    assert fleet.times.tolist() == [0, 2] and any("--time-zone" in note for note in fleet.notes)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("clock", "minutes"),
    [
        (["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"], 30),
        (["01:00", "02:00", "02:00", "03:00"], 60),
    ],
)
def test_the_repeated_hour_follows_the_order_of_rows(clock, minutes, step, read):
    fleet = read(log(*(f"2024-10-27 {t}" for t in clock[::step])), time_zone="Europe/Berlin", time_unit="min")
    assert fleet.times.tolist() == [minutes * at for at in range(len(clock))]
    assert fleet.values.tolist() == list(range(len(clock)))[::step]


def test_ages_count_from_installation(read):
    content = (
        "unit,date,wear,Install date\nA,13/02/2024,1,03/02/2024\nA,14/02/2024,2,\nB,13/02/2024,1,2024-01-01\n"
    )
    fleet = read(content, installed="install date")
    assert fleet.times.tolist() == [10, 11, 43]
    assert fleet.dates(0).to_list() == [date(2024, 2, 3), date(2024, 1, 1)]


def test_a_meter_reading_at_installation(read):
    assert read("unit,hours,wear,fitted\nA,1200,1,1000\n", installed="fitted").times.tolist() == [200]


def test_elapsed_hours_and_minutes(read):
    fleet = read(log("0:00:00", "12:30:00", "125:15:00"), time_unit="hours")
    assert fleet.times.tolist() == [0, 12.5, 125.25] and fleet.origins is None


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (("2024-02-28", "2024-02-30"), {}, "row 3.*'2024-02-30' is not a date"),
        (("2024-02-28 10:00", "2024-02-28 25:00"), {}, "row 3.*is not a date"),
        (("2024-02-28", "2024-02-29", "soon"), {}, "row 4.*'soon' is not a date"),
        (("13/01/2024", "01/14/2024"), {}, "row 3.*not a date in the order dmy"),
        (("13/01/2024",), {"date_order": "mdy"}, "not a date in the order mdy"),
        (("start", "end"), {}, "row 2.*'start' is not a date"),
        (("10:00", "11:00"), {}, "time of day.*--time-unit"),
        (("2024-01-01 10:00 CST",), {}, "several places.*--time-zone"),
        (("2024-01-01 10:00Z", "2024-01-02 10:00"), {}, "row 3.*no offset.*--time-zone"),
        (("2024-03-31 02:30",), {"time_zone": "Europe/Berlin"}, "never happened"),
        (("2024-10-27 02:30",) * 3, {"time_zone": "Europe/Berlin"}, "happened twice"),
        (("2024-01-01",), {"time_zone": "Mars/Olympus"}, "unknown.*--time-zone"),
        (("2024-01-01",), {"time_unit": "months"}, "'months' is unknown"),
        (("1e18",), {"epoch": "s"}, "past the year 9999"),
    ],
)
def test_refusals(times, options, message, read):
    with pytest.raises(InputError, match=message):
        read(log(*times), **options)
