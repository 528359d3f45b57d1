"""A meter that restarts and a new installation begin a new life. Rows that are merely out of order do not."""

from datetime import date
from pathlib import Path

import numpy as np
import pytest

from jaxrul import Fleet, InputError, read_fleet

FIELD = Path(__file__).parents[1] / "field"


def life(ages, seed=0, rate=0.01):
    ages = np.asarray(ages, float)
    return np.column_stack([ages, rate * ages + np.random.default_rng(seed).normal(0, 0.04, len(ages))])


def unit_of(*runs, **options):
    return Fleet.from_arrays("A", *np.concatenate(runs).T, **options)


OLD = life(range(0, 800, 40))
RESTARTS = {
    "on another grid": [life(range(5, 240, 40), 1)],
    "on the same grid": [life(range(0, 240, 40), 1)],
    "three readings": [life([0, 40, 80], 1)],
    "outliving the first": [life(range(0, 1200, 40), 1)],
    "as long as the first, and slower": [life(range(10, 800, 40), 1, 0.007)],
    "a new meter on a worn part": [life(range(5, 240, 40), 1) + [0, 8]],
    "twice, at a fixed interval": [life(range(0, 800, 40), 1), life(range(0, 300, 40), 2)],
}
DISORDERS = {
    "newest first": [OLD[::-1]],
    "exports in the wrong order": [OLD[10:], OLD[:10]],
    "the middle export first": [OLD[6:13], OLD[:6], OLD[13:]],
    "the middle export last": [OLD[:3], OLD[13:], OLD[3:13]],
    "overlapping exports": [OLD[:14], OLD[2:]],
    "overlapping, in the wrong order": [OLD[5:], OLD[:10]],
    "a longer export": [OLD[:10], OLD],
    "a shorter export, rounded": [OLD, OLD[:10].round(2)],
    "doubled": [OLD, OLD],
    "the first rows last": [OLD[2:], OLD[:2]],
    "a late row": [OLD[:1], OLD[2:], OLD[1:2]],
    "scattered late rows": [np.delete(OLD, [1, 7, 12], 0), OLD[[1, 7, 12]]],
    "replicates": [OLD, life(OLD[:, 0], 1), life(OLD[:, 0], 2, 0.012)],
    "odd and even rows": [OLD[::2], OLD[1::2]],
    "two series in turn": [np.stack([OLD[10:], life(range(5, 400, 40), 1)], 1).reshape(-1, 2)],
    "a steady quantity after the wear": [OLD, life(range(5, 800, 40), 1, 0)],
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("case", RESTARTS)
def test_a_restart_begins_a_new_life(case, sign):
    *earlier, present = runs = [run * [1, sign] for run in (OLD, *RESTARTS[case])]
    fleet = unit_of(*runs)
    np.testing.assert_array_equal([fleet.times, fleet.values], present.T)
    np.testing.assert_array_equal([fleet.earlier.times, fleet.earlier.values], np.concatenate(earlier).T)
    assert fleet.earlier.units.to_list() == ["A"] * len(earlier) and fleet.earlier.earlier is None
    assert f"{len(earlier)} renewal" in fleet.notes[-1]
    assert unit_of(*runs, renewals=False).earlier is None


@pytest.mark.parametrize("case", DISORDERS)
def test_disorder_is_no_renewal(case):
    fleet, sorted_only = unit_of(*DISORDERS[case]), unit_of(*DISORDERS[case], renewals=False)
    assert fleet.earlier is None and fleet.to_frame().equals(sorted_only.to_frame())


@pytest.mark.parametrize("length", [7, 9, 30])
def test_shuffled_rows_are_no_renewal(length):
    ages = np.random.default_rng(0).permuted(np.tile(np.arange(length), (3000, 1)), axis=1).ravel()
    assert Fleet.from_arrays(np.repeat(np.arange(3000), length), ages, ages / 10).earlier is None


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_rows_dealt_to_the_parts_of_an_export_are_no_renewal(share):
    rows = np.concatenate([life(range(0, 1200, 40), seed) for seed in range(60)])
    order = np.argsort(np.random.default_rng(0).random(len(rows)) < share, stable=True)
    assert Fleet.from_arrays(order // 30, *rows[order].T).earlier is None


def test_a_whole_fleet_may_be_renewed():
    generator = np.random.default_rng(0)
    counts, rates = generator.integers(4, 25, (60, 2)), generator.normal(0.01, 0.002, (60, 2))
    counts[:, 0] += 8
    runs = [
        life(generator.uniform(30, 50, n).cumsum(), n, r)
        for n, r in zip(counts.flat, rates.flat, strict=True)
    ]
    fleet = Fleet.from_arrays(np.repeat(np.arange(60), counts.sum(axis=1)), *np.concatenate(runs).T)
    assert np.mean(fleet.lengths == counts[:, 1]) > 0.9


def test_a_restart_in_a_doubled_export_counts_once():
    new = life(range(5, 240, 40), 1)
    fleet = unit_of(OLD, new, OLD, new)
    assert (fleet.lengths.tolist(), fleet.earlier.lengths.tolist()) == ([6], [20])


def test_a_restart_among_other_units_rows_and_gaps():
    renewed = np.concatenate([OLD, [[np.nan, np.nan]], life(range(5, 240, 40), 1)])
    rows = np.stack([renewed, life(range(27))], 1).reshape(-1, 2)
    limits = np.where(np.arange(54) < 40, 8.0, np.nan)
    limits[-2] = 9
    fleet = Fleet.from_arrays(["B", "A"] * 27, *rows.T, threshold=limits, covariates={"load": [2, 3] * 27})
    assert (fleet.lengths.tolist(), fleet.thresholds.tolist()) == ([27, 6], [8, 9])
    assert (fleet.earlier.thresholds.tolist(), fleet.earlier.covariates["load"].tolist()) == ([8], [2])


def test_the_restarted_hour_meter():
    fleet = read_fleet(FIELD / "meter_restart.csv")
    assert fleet.unit("T1")[0].tolist() == [5, 45, 85, 125, 165, 205]
    assert (fleet.earlier.units.to_list(), fleet.earlier.latest) == (["T1"], 760)


def test_readings_before_the_installation_are_an_earlier_life():
    fleet = read_fleet(FIELD / "replaced_with_dates.csv", installed="installed")
    assert fleet.earlier.units.to_list() == ["attic", "door", "hall", "shed"]
    assert fleet.earlier.dates(0).to_list() == [date(2024, 1, 1)] * 4
    assert fleet.dates(0)[1] == date(2024, 6, 24) and fleet.unit("door")[0][0] == 0
    assert len(fleet.times) + len(fleet.earlier.times) == 246
    assert fleet.select([3, 5, 1]).earlier.units.to_list() == ["shed", "door"]
    assert fleet.select([3]).earlier is None and fleet.until(0).earlier.to_frame().equals(
        fleet.earlier.to_frame()
    )
    np.testing.assert_array_equal(fleet.in_time_unit("hours").earlier.times, fleet.earlier.times * 24)
    with pytest.raises(InputError, match="before unit .* was installed"):
        read_fleet(FIELD / "replaced_with_dates.csv", installed="installed", renewals=False)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("clock", [float, lambda day: date(2024, 1, day)], ids=["meter", "dates"])
def test_an_installation_column_that_changes(clock, step):
    rows = [(2, 1, 1), (4, 2, None), (10, 3, 1), (10, 0, 10), (13, 1, 10), (15, 2, None), (20, None, 20)]
    days, values, installed = zip(*rows[::step], strict=True)
    fleet = Fleet.from_arrays("A", [*map(clock, days)], values, installed=[d and clock(d) for d in installed])
    assert fleet.lengths.tolist() == [0] and fleet.earlier.lengths.tolist() == [3, 3]
    assert (fleet.earlier.times.tolist(), fleet.earlier.values.tolist()) == (
        [1, 3, 9, 0, 3, 5],
        [1, 2, 3, 0, 1, 2],
    )


@pytest.mark.parametrize(
    ("installed", "message"), [([9] * 4, "So is every other.*--installed"), ([1, 2, 3, 4], "differs")]
)
def test_a_column_that_cannot_be_installations_is_refused(installed, message):
    with pytest.raises(InputError, match=message):
        Fleet.from_arrays("A", [1, 2, 3, 4], [1, 2, 3, 4], installed=installed)


def test_a_restart_is_found_in_a_file_with_the_newest_row_first():
    present = RESTARTS["on another grid"][0]
    fleet = unit_of(present[::-1], OLD[::-1])
    np.testing.assert_array_equal([fleet.times, fleet.values], present.T)
    np.testing.assert_array_equal(fleet.earlier.times, OLD[:, 0])


def test_two_rows_at_a_young_age_get_a_note():
    assert "go back to a young age" in unit_of(OLD, life([5, 45], 1)).notes[0]


@pytest.mark.parametrize("slip", [3000, -3000])
def test_a_mistyped_time_is_left_out_with_a_note(slip):
    typed = OLD.copy()
    typed[12, 0] += slip
    fleet = unit_of(typed)
    np.testing.assert_array_equal(fleet.times, np.delete(OLD[:, 0], 12))
    assert "Left out 1 reading of 'A'" in fleet.notes[0]
    assert len(unit_of(typed[np.argsort(typed[:, 0])]).times) == len(OLD)
