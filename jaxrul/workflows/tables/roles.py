"""Which column holds the unit, the time and the value. Inferred only where one reading is possible."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import polars as pl

from ..errors import InputError
from ..notes import listed, option, shown
from . import names
from .cells import NO, YES, folded, kind_of, survey_time, usual_kind, without_gaps
from .layout import ROLES, Layout
from .numbers import rough
from .rows import CONDITION, COVARIATE, SENSOR
from .table import SAMPLE_ROWS, Table, first_rows, scan

_FLAGS = {COVARIATE: "covariates", SENSOR: "sensors", CONDITION: "condition"}
_GLANCE = 20  # Cells from all over the sample, since a sensor may be offline at the start.
_DISTINCT_TIMES = 0.7  # The least share of one unit's rows that have a time of their own.


class Roles:
    """The columns of tables with one header: by the user's word, then by name, then by elimination.

    Attributes:
        columns: The key of each role's column. `clock` is the time of day, if it is apart from the date.
        values: The columns of readings, if there is one for each unit (`wide`) or for each time.
        free: The columns that are not in use and that the user did not mention.
        sample: The first rows.
    """

    def __init__(self, tables: Sequence[Table], layout: Layout) -> None:
        self.tables = tables
        self.table = table = tables[0]
        self.layout = layout
        self.headed = any(table.header.values())
        self.hints = {key: names.role_of(name) if self.headed else None for key, name in table.header.items()}
        self.sample = first_rows(
            frame.with_columns(file=file)
            for file, one in enumerate(tables)
            for frame in scan([one], table.header, SAMPLE_ROWS)
        )
        self.kinds = {key: self._kind(self.sample[key]) for key in table.header}
        self.columns: dict[str, str] = {}
        self.values: list[str] = []
        self.wide = False
        self.free = list(table.header)
        self.single = layout.unit == "none" and "none" not in table.header.values()
        self._take_given()
        self._take("left", next(filter(self._tells_stages, self.free), None))
        self._infer()
        self.free = [key for key in self.free if key not in table.picked]
        for key in (*self.columns.values(), *self.values):
            table.readable(key)
        for key in self.free if layout.seek_failures and layout.failed is None else ():
            if names.names_failures(table.name(key)) and not self._holds_only(key, ("", *YES, *NO)):
                raise InputError(
                    f"{table.title}: column {shown(table.name(key))} seems to say when units failed. "
                    f"Name it with {option('failed')}, or give {option('failed', 'none')} to ignore it."
                )

    def notes(self) -> list[str]:
        """What was inferred."""
        spelt = {role: shown(self.table.name(key)) for role, key in self.columns.items()}
        if "clock" in spelt:
            spelt["time"] += f" with {spelt['clock']}"
        inferred = [
            f"{role} from column {spelt[role]}"
            for role in ("unit", "time", "value")
            if role in spelt and (getattr(self.layout, role) is None and spelt[role] != repr(role))
        ]
        if self.values:
            each = "a unit" if self.wide else "the readings at one time"
            inferred.append(f"each of {len(self.values):,} columns as {each}")
        return [f"Read {', '.join(inferred)}."] if inferred else []

    def _kind(self, column: pl.Series) -> str:
        """What most cells are: "gap", "number", "date", "clock" or "word"."""
        if column.dtype.is_temporal():
            return "clock" if column.dtype in (pl.Time, pl.Duration) else "date"
        cells = column.drop_nulls()
        if column.dtype == pl.String:
            if self.layout.missing:
                cells = without_gaps(cells, self.layout.missing).drop_nulls()
            return usual_kind(cells.gather_every(len(cells) // _GLANCE + 1))
        if len(column) and not len(cells):
            return "gap"
        return "number" if column.dtype.is_numeric() else "word"

    def _tells_stages(self, key: str) -> bool:
        """Whether a column marks the rows of a calibration as found and as left."""
        worded = key not in self.table.picked and self.sample[key].dtype == pl.String
        return worded and self.sample[key].str.contains(names.STAGE).any()

    def _take_given(self) -> None:
        layout = self.layout
        given = {role: getattr(layout, role) for role in ROLES}
        for mark, flag in _FLAGS.items():
            given |= {f"{mark}{name}": name for name in getattr(layout, flag)}
        if self.single:
            del given["unit"]
        if layout.sensors == ("all",) and "all" not in self.table.header.values():
            del given[f"{SENSOR}all"]
        for role, name in given.items():
            if name is not None:
                flag = _FLAGS.get(role[0], role)
                key = self.table.find(name, option(flag))
                if key not in self.free and flag != "covariates":
                    other = next(other for other, own in self.columns.items() if own == key)
                    raise InputError(f"Column {shown(name)} cannot be both the {other} and the {flag}.")
                self._take(role, key)
        for role, name in layout.decided.get("columns", {}).items():
            if given.get(role, "") is None and not (layout.wide or role == "value" and layout.sensors):
                with suppress(InputError):
                    key = self.table.find(name, "")
                    if key in self.free and key != name:
                        self._take(role, key)

    def _take(self, role: str, key: str | None) -> None:
        if key is not None:
            self.columns[role] = key
            if key in self.free:
                self.free.remove(key)

    def _infer(self) -> None:
        layout = self.layout
        columns = self.columns
        if not (layout.sensors or {"time", "value"} & set(columns)) and self._surveys():
            return
        if layout.wide and set(columns) - {"time"}:
            raise InputError(
                f"With {option('wide')} every column but time is a unit, so none can be named for anything "
                "else. Use a row for each reading instead."
            )
        if not (self.headed or layout.wide or layout.sensors):
            return self._by_position()
        seek_unit = not (self.single or layout.wide or "unit" in columns)
        if seek_unit:
            self._unit_by_name()
        self._time_by_name()
        if layout.sensors:
            return self._sensors()
        if (
            layout.wide is not False
            and not self.single
            and set(columns) <= {"time", "clock"}
            and self._wide()
        ):
            return
        if "value" not in columns:
            self._by_name("value")
        if "time" not in columns:
            self._only_number("time")
        if seek_unit and "unit" in columns:
            self._check_unit()
        elif seek_unit:
            self._unit_by_elimination()
        if "value" not in columns:
            self._only_number("value")

    def _left(self, *kinds: str) -> list[str]:
        """Free columns of these kinds whose names do not rule them out."""
        return [key for key in self.free if self.hints[key] != "other" and self.kinds[key] in kinds]

    def _hinted(self, *roles: str | None) -> list[str]:
        return [key for key in self.free if self.hints[key] in roles]

    def _varies(self, key: str) -> bool:
        """Whether some file has more than one value in a column."""
        for table in self.tables:
            seen = set()
            for frame in scan([table], [key]):
                seen.update(frame[key].drop_nulls().unique().head(2))
                if len(seen) > 1:
                    return True
        return False

    def _holds_only(self, key: str, words: Sequence[str]) -> bool:
        return all(folded(frame[key]).is_in(words).all() for frame in scan(self.tables, [key]))

    def is_whole(self, key: str) -> bool:
        return (rough(self.sample[key]) % 1 == 0).all()

    def _groups_rows(self, key: str) -> bool:
        """Whether a column holds words or whole numbers that repeat, as labels do."""
        cells = self.sample[key].drop_nulls()
        return (self.kinds[key] == "word" or self.is_whole(key)) and 2 * cells.n_unique() <= len(cells)

    def _times_repeat(self, time: str | None = None) -> bool:
        """Whether so many times repeat within a file that its rows must come from several units."""
        time = time or self.columns["time"]
        times = self.sample.select("file", *{time, self.columns.get("clock", time)}).drop_nulls()
        return times.n_unique() < _DISTINCT_TIMES * len(times)

    def _by_name(self, role: str) -> None:
        """The word itself wins over its synonyms."""
        found = self._hinted(role)
        best = (
            [key for key in found if self.table.name(key) == role]
            or [key for key in found if names.bare(self.table.name(key)) == role]
            or [key for key in found if self.kinds[key] != "gap"]
            or found[:1]
        )
        if len(best) > 1:
            self._refuse(role, best)
        self._take(role, next(iter(best), None))

    def _unit_by_name(self) -> None:
        """The column named like a label, once those whose cells say otherwise are ruled out."""
        for key in self._hinted("unit"):
            # Historians export a column "Unit" that says "mm" on every row.
            if (
                self.kinds[key] == "word"
                and set(folded(self.sample[key]).drop_nulls().unique()) <= names.MEASURES
            ):
                self.hints[key] = "other" if self.sample.height else "unit"
        found = self._hinted("unit")
        # Under "battery" there may be its level.
        things = [
            key for key in found if names.names_a_thing(self.table.name(key)) and self.kinds[key] == "number"
        ]
        if things and not ("value" in self.columns or self._hinted("value") or self.layout.sensors):
            level = max(things, key=lambda key: (not self.is_whole(key), self.sample[key].n_unique()))
            alone = all(self.hints[key] for key in self._left("number"))
            if (
                (alone or not self.is_whole(level))
                if len(found) > 1
                else alone and not self._groups_rows(level)
            ):
                self.hints[level] = None
                found.remove(level)
        if len(found) > 1 and "unit" not in self.table.header.values():
            constant = [key for key in found if key not in self.table.picked and not self._varies(key)]
            if any(self._groups_rows(key) for key in found if key not in constant):
                self.hints |= dict.fromkeys(constant, "other")
        self._by_name("unit")

    def _check_unit(self) -> None:
        """A column that counts the rows is no label, and one that is constant gives way to one that is."""
        unit = self.columns["unit"]
        name = names.bare(self.table.name(unit))
        counts = name in names.COUNTERS and (rough(self.sample[unit]).diff()[1:] == 1).fill_null(False).all()
        if counts and self.sample.height > 2 and not self._times_repeat():
            self._refuse("unit", [unit])
        otherwise = (names.names_series, names.names_replicates, names.is_flag)
        unnamed = [
            key
            for key in self._hinted(None)
            if self.kinds[key] == "word" and not any(test(self.table.name(key)) for test in otherwise)
        ]
        others = list(filter(self._groups_rows, self._hinted("unit") + (unnamed if name != "unit" else [])))
        # A database's export has the name of the whole table under "name".
        if not others or unit in self.table.picked or not (name == "name" or self._times_repeat()):
            return
        if (name == "name" or self.layout.repeats is None) and not self._varies(unit):
            others = list(filter(self._varies, others))
            if len(others) > 1:
                self._refuse("unit", others)
            self._take("unit", next(iter(others), None))

    def _unit_by_elimination(self) -> None:
        """The one column that can tell units apart, unless the rows are clearly one unit's."""
        varying = list(filter(self._varies, self._left("word", "number")))
        worded = [key for key in varying if self.kinds[key] == "word"]
        grouping = [key for key in varying if key in worded or self._groups_rows(key)]
        valueless = "value" not in self.columns
        if valueless and len(self._left("number")) == 1:
            grouping = worded
        repeats = self._times_repeat()
        if len(grouping) == 1 and (repeats or (worded and len(self.hints) == 3)):
            self._take("unit", grouping[0])
        elif grouping or (repeats and len(varying) > valueless):
            self._refuse("unit", grouping)

    def _time_by_name(self) -> None:
        """The time column if its name or cells give it away, and the time of day if that is apart."""
        given = [self.columns["time"]] if "time" in self.columns else []
        found = self._hinted("time") + given
        dates, clocks = ([key for key in found if self.kinds[key] == kind] for kind in ("date", "clock"))
        apart = len(dates) == len(clocks) == 1 and (len(found) == 2 or set(given) & {*dates, *clocks})
        if apart and not folded(self.sample[dates[0]]).str.contains(r"[1-9]0?:|:0?[1-9]").any():
            self._take("time", dates[0])
            self._take("clock", clocks[0])
        if "time" not in self.columns:
            self._by_name("time")
        if "time" not in self.columns and len(self._left("date")) == 1:
            self._take("time", self._left("date")[0])

    def _only_number(self, role: str) -> None:
        unnamed = [key for key in self._hinted(None) if key not in self.table.picked]
        found = [key for key in unnamed if self.kinds[key] == "number"]
        if not found and role == "value" and len(unnamed) == 1 and "unit" in self.columns:
            found = unnamed  # Reading it says what is wrong with its cells.
        if len(found) != 1:
            self._refuse(role, found)
        self._take(role, found[0])

    def _sensors(self) -> None:
        """With "all", every other column of numbers is one."""
        for role in ("time",) if self.single else ("unit", "time"):
            if role not in self.columns:
                self._refuse(role, [])
        if not any(role.startswith(SENSOR) for role in self.columns):
            found = [
                key
                for key in self.free
                if self.kinds[key] == "number"
                and key not in self.table.picked
                and not names.quality_meaning(self.table.name(key))
            ]
            if not found:
                raise InputError(
                    f"{self.table.title} has no other column of numbers, for {option('sensors')}."
                )
            for key in found:
                self._take(SENSOR + self.table.name(key), key)

    def _surveys(self) -> bool:
        """Whether there is a row for each unit, and a column for each date or age."""
        kinds = {key: kind_of(survey_time(self.table.header[key])) for key in self.free}
        dated = "date" in kinds.values()
        surveys = [key for key in kinds if kinds[key] == ("date" if dated else "number")]
        if len(surveys) < 2 or (self.layout.wide and not dated):
            return False
        rest = [key for key in kinds if key not in surveys]
        # Units named by numbers or dates, beside a column of time, make a wide table.
        timed = [key for key in rest if self.hints[key] == "time" or self.kinds[key] in ("date", "clock")]
        if timed and (not dated or "1" in timed or any(self.hints[key] == "value" for key in rest)):
            return False
        if not (self.single or "unit" in self.columns):
            rest = [key for key in rest if dated or int(key) < int(surveys[0])]
            labels = (
                [key for key in rest if self.hints[key] == "unit"]
                or [key for key in rest if self.kinds[key] == "word"]
                or [key for key in rest[:1] if dated and self.hints[key] is None]
            )
            if not labels:
                return False
            distinct = [key for key in labels if not self.sample[key].drop_nulls().is_duplicated().any()]
            if not distinct and len(labels) > 1:
                self._refuse("unit", labels)
            self._take("unit", (distinct or labels)[0])
        self.values = surveys
        self.free = [key for key in self.free if key not in surveys]
        return True

    def _wide(self) -> bool:
        """Whether each column but time is a unit. With no name to say so, time is first or last."""
        ends = [self.columns["time"]] if "time" in self.columns else ["1", str(len(self.hints))]
        known = self.layout.wide or (self.layout.decided.get("wide") and not self._hinted("value"))
        for time in ends:
            rest = [
                key
                for key in self._hinted(None, "unit", "time", "value")
                if key not in (time, *self.table.picked)
            ]
            labels = list(map(self.table.name, rest))
            # A column that is named like the others is not time, unless its name is blank.
            alike = (
                len(ends) > 1 and not self.hints[time] and names.are_labels([self.table.name(time), *labels])
            )
            numbers = self.kinds[time] != "word" and {self.kinds[key] for key in rest} <= {"number", "gap"}
            likely = len(rest) > 1 and numbers and names.are_labels(labels) and not alike
            if known or (likely and not self._times_repeat(time)):
                break
        else:
            return False
        self._take("time", time)
        if not rest:
            self._refuse("value", [])
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise InputError(f"{self.table.title} has two columns for unit {shown(twice)}. Rename one.")
        self.values = rest
        self.wide = True
        self.free = sorted(set(self.free) - set(rest), key=int)
        return True

    def _by_position(self) -> None:
        """Without a header, the columns that are left are unit, time and value, if their cells agree."""
        free = [key for key in self.free if self.kinds[key] != "gap"]
        wanted = [role for role in ("unit", "time", "value") if role not in self.columns]
        if "unit" in wanted and (self.single or len(free) == len(wanted) - 1):
            wanted.remove("unit")
        guessed = dict(zip(wanted, free, strict=False))
        if wanted and (len(free) != len(wanted) or (len(free) > 1 and not self._in_usual_order(guessed))):
            raise InputError(
                f"{self.table.title} has no header. Name the columns by position, "
                "as in --unit 1 --time 2 --value 3 (unit=1, time=2, value=3 in Python), or give "
                f"{option('wide')} if each is a unit, or {option('header_row')} if it does have a header."
            )
        for role, key in guessed.items():
            self._take(role, key)

    def _in_usual_order(self, guessed: dict[str, str]) -> bool:
        kinds = {role: self.kinds[key] for role, key in (self.columns | guessed).items()}
        if kinds["value"] != "number" or kinds["time"] == "word" or kinds.get("unit") in ("date", "clock"):
            return False
        steps = {
            role: rough(self.sample[key]).drop_nulls().unique().sort().diff().drop_nulls()
            for role, key in guessed.items()
            if kinds[role] == "number"
        }
        # Labels and a shared grid of times both repeat. Only labels count up one by one.
        counting = [
            role for role, own in steps.items() if (own % 1 == 0).all() and own.sum() < 2 * len(own) + 2
        ]
        if "unit" in steps and counting != ["unit"]:
            return False
        # Times are more often whole numbers than readings are, and have fewer different steps.
        uneven = {
            role: ((own % 1 != 0).any(), own.round_sig_figs(6).n_unique()) for role, own in steps.items()
        }
        return not {"time", "value"} <= set(steps) or uneven["time"] < uneven["value"]

    def _refuse(self, role: str, keys: list[str]) -> NoReturn:
        cause = f"the {role} column could be {listed(map(self.table.name, keys))}"
        if not keys:
            cause = f"there is no {role!r} column among {listed(map(self.table.name, self.hints))}"
        advice = f"Name it with {option(role)}"
        if role == "unit":
            advice += ", or give --unit none if the rows are all one unit's"
        elif role == "value" and keys and "unit" not in self.columns:
            advice += f", or give {option('wide')} if each column is a unit"
        raise InputError(f"{self.table.title}: {cause}. {advice}.")
