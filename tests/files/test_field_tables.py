"""Tables from service that hold more than one series, or more than numbers, give their known lives."""

from pathlib import Path

import numpy as np
import pytest

from jaxrul import InputError, read_fleet

FIELD = Path(__file__).parents[1] / "field"
PUMPS = [81, 219, 215, 151, 185, 157]
CYCLER = {"time": "Cyc#", "value": "Amp-hr", "unit": "none"}
LIVES = {
    "two_measures.csv": ({"where": {"parameter": "wear_mm"}}, 8, PUMPS[:3]),
    "two_fields.csv": ({"unit": "host", "where": {"_field": "wear"}}, 8, PUMPS[:3]),
    "tags.csv": ({}, 8, PUMPS),
    "cutters": ({}, 165, [205, 193, 182, 21, 14, 8, 103, 95, 87]),
    "cycler.txt": ({**CYCLER, "repeats": "max"}, 3.2, [40]),
    "state_words.csv": ({}, 8, PUMPS),
    "unavailable.csv": ({}, 8, PUMPS),
    "quality_column.csv": ({}, 8, PUMPS),
    "units_in_cells.csv": ({}, 8, PUMPS[:3]),
    "column_for_each_survey.csv": (
        {"threshold": "Tmin", "time_unit": "years"},
        None,
        [21.3, 15.1, 14.3, 21.8, 47.5, 12.9, 16.9, 10.5],
    ),
    "quoted_rows.csv": ({"header_row": 4}, 8, PUMPS[:2]),
}


@pytest.mark.parametrize("name", LIVES)
def test_a_line_through_each_unit_gives_the_known_life(name):
    options, threshold, expected = LIVES[name]
    fleet = read_fleet(FIELD / name, **options)
    lives = []
    limits = [threshold] * len(fleet) if threshold else fleet.thresholds
    flagged = np.full(len(fleet), np.nan) if fleet.seen is None else fleet.seen
    for label, limit, seen in zip(fleet.units, limits, flagged, strict=True):
        times, values = fleet.unit(label)
        slope, start = np.polyfit(times, values, 1)
        lives.append((limit - start) / slope - np.fmax(times[-1], seen))
    np.testing.assert_allclose(lives, expected, rtol=0.1)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("two_measures.csv", {}, "column 'parameter'.*--where parameter=wear_mm "),
        ("two_fields.csv", {"unit": "host"}, "column '_field'.*--where _field=wear "),
        ("two_fields.csv", {"unit": "host", "repeats": "max"}, "column '_field'"),
        ("places.csv", {}, "3 rows at each time.*--repeats max"),
        ("failed_unnamed.csv", {}, "column 'failed'.*--failed none"),
        ("stanza_log.csv", {}, "is not a table of readings"),
        ("cycler.txt", CYCLER, "12 rows at each time.*--repeats max"),
    ],
)
def test_what_would_be_misread_is_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        read_fleet(FIELD / name, **options)


@pytest.mark.parametrize(
    ("name", "readings", "note"),
    [
        ("state_words.csv", 153, "3 cells for gaps ('Bad Input', 'I/O Timeout', 'Pt Created')"),
        ("unavailable.csv", 154, "2 cells for gaps ('unavailable', 'unknown')"),
        ("quality_column.csv", 154, "2 rows that column 'Good' marks as bad"),
        ("below_limit.csv", 16, "Left out 5 readings below or above a limit"),
        (
            "battery_header.csv",
            151,
            "unit from column 'device', time from column 'date', value from column 'battery'",
        ),
    ],
)
def test_what_was_inferred_or_left_out_is_told(name, readings, note):
    fleet = read_fleet(FIELD / name)
    assert len(fleet.times) == readings and note in " ".join(fleet.notes)
