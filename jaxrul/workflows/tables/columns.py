"""Which column holds the unit, the time and the value. Inferred only where one reading is possible."""

from dataclasses import dataclass, field, replace
from typing import NoReturn

import polars as pl

from ..errors import InputError
from ..notes import listed, option, shown
from . import names
from .cells import kind_of, survey_time
from .channels import CONDITION, SENSOR, swing_notes
from .contents import Contents
from .positions import in_usual_order
from .table import MEMBERSHIPS, Layout, Table


@dataclass(frozen=True)
class Roles:
    """Positions of the columns in use.

    Attributes:
        unit: The labels. None if the table holds one unit, or is wide.
        time: Ages or dates.
        values: The one column of readings, or in a wide table one for each unit.
        constants: "threshold", "installed", "failed" "+name" for each covariate, and likewise
            each sensor and condition.
        time_of_day: The clock time, if it is apart from the date.
        surveys: Whether each of `values` is one time, which its name gives. Then `time` is idle.
        spare: The columns that are not in use and that the user did not mention.
    """

    unit: int | None
    time: int
    values: list[int]
    constants: dict[str, int] = field(default_factory=dict)
    wide: bool = False
    time_of_day: int | None = None
    surveys: bool = False
    spare: tuple[int, ...] = ()

    @property
    def numeric(self) -> list[int]:
        """The columns that may hold numbers."""
        constants = (at for role, at in self.constants.items() if role not in MEMBERSHIPS)
        return [*self.values, self.time, *constants]


def assign_roles(table: Table, layout: Layout, notes: list[str]) -> Roles:
    """The columns that the user named, and the rest from their names and cells. Adds to `notes`."""
    search = _Search(table, layout)
    roles = search.roles()
    used = {roles.unit, *roles.numeric, *search.picked}
    roles = replace(roles, spare=tuple(at for at in search.free if at not in used and search.is_plain(at)))
    if roles.surveys:
        label = "" if roles.unit is None else f"unit from column {shown(table.name(roles.unit))}, and "
        notes.append(f"Read {label}each of {len(roles.values):,} columns as the readings at one time.")
        return roles
    time = shown(table.name(roles.time))
    if roles.time_of_day is not None:
        time += f" with {shown(table.name(roles.time_of_day))}"
    if roles.wide:
        notes.append(f"Read time from {time}, and each of the other {len(roles.values):,} columns as a unit.")
        return roles
    chosen = {"unit": roles.unit, "time": roles.time, "value": None if layout.sensors else roles.values[0]}
    inferred = [
        f"{role} from column {time if role == 'time' else shown(table.name(column))}"
        for role, column in chosen.items()
        if column is not None
        and ((getattr(layout, role) is None and table.name(column) != role) or roles.time_of_day is not None)
    ]
    if inferred:
        notes.append(f"Read {', '.join(inferred)}.")
    if not (layout.sensors or layout.measure):
        notes += swing_notes(search, roles.unit, roles.values[0], roles.spare)
    return roles


class _Search(Contents):
    """Hands out the columns of one table: by the user's word, then by name, then by elimination."""

    def __init__(self, table: Table, layout: Layout) -> None:
        super().__init__(table, layout)
        self.free = list(range(table.width))
        self.taken: dict[int, str] = {}
        self.picked = {self.find(name, option("where")) for name in layout.conditions}

    def roles(self) -> Roles:
        layout = self.layout
        single = layout.unit == "none" and "none" not in self.names
        unit = None if single else self.given("unit", layout.unit)
        time, value = self.given("time", layout.time), self.given("value", layout.value)
        wanted = {"threshold": layout.threshold, "installed": layout.installed, "failed": layout.failed}
        wanted |= {role: getattr(layout, role) for role in MEMBERSHIPS}
        wanted |= {f"+{name}": name for name in layout.covariates}
        wanted |= {f"{CONDITION}{name}": name for name in layout.condition}
        constants = {role: at for role, name in wanted.items() if (at := self.given(role, name)) is not None}
        if layout.sensors:
            return self.with_sensors(unit, time, constants, single)
        if time is None and value is None and (surveys := self.surveys(unit, constants, single)):
            return surveys
        if layout.wide and (unit is not None or value is not None or constants):
            raise InputError(
                f"With {option('wide')} every column but time is a unit, so none can be named for anything "
                "else. Use a row for each reading instead."
            )
        if self.table.names is None and not layout.wide:
            return self.by_position(unit, time, value, constants, single)

        if unit is None and not single and not layout.wide:
            unit = self.unit_by_name(value)
        time, time_of_day = self.time_columns(time)
        if unit is not None and time is not None and layout.unit is None and self.counts_rows(unit, time):
            self.refuse("unit", [unit])
        could_be_wide = (
            layout.wide is not False and unit is None and value is None and not (single or constants)
        )
        if could_be_wide and (wide := self.wide(time, time_of_day)) is not None:
            return wide
        if value is None:
            value = self.named("value")
        if time is None:
            time = self.only_number("time")
        if unit is not None and layout.unit is None:
            unit = self.better_label(unit, time, time_of_day)
        if unit is None and not single:
            unit = self.unit_by_elimination(time, time_of_day, value)
        if value is None:
            value = self.only_number("value", could_be_wide=unit is None)
        return Roles(unit, time, [value], constants, time_of_day=time_of_day)

    def with_sensors(
        self, unit: int | None, time: int | None, constants: dict[str, int], single: bool
    ) -> Roles:
        """The roles where several columns are the readings. "all" is every other column of numbers."""
        wanted = self.layout.sensors
        if wanted != ("all",) or "all" in self.names:
            constants |= {f"{SENSOR}{name}": self.given(f"{SENSOR}{name}", name) or 0 for name in wanted}
        if unit is None and not single and (unit := self.unit_by_name(-1)) is None:
            self.refuse("unit", [])
        time, time_of_day = self.time_columns(time)
        if time is None:
            self.refuse("time", [])
        if not any(role.startswith(SENSOR) for role in constants):
            for at in [at for at in self.free if at not in self.picked and self.kind(at) == "number"]:
                if not names.quality_meaning(self.names[at]):
                    constants[f"{SENSOR}{self.names[at]}"] = self.take(at, "sensor")
        if not (sensors := [at for role, at in constants.items() if role.startswith(SENSOR)]):
            raise InputError(f"{self.table.title} has no other column of numbers, for {option('sensors')}.")
        return Roles(unit, time, sensors[:1], constants, time_of_day=time_of_day)

    def given(self, role: str, name: str | int | None) -> int | None:
        """The column that the user named for a role."""
        if name is None:
            return None
        role = {SENSOR: "sensors", CONDITION: "condition"}.get(role[0], role)
        column = self.find(name, "the covariates" if role.startswith("+") else option(role))
        if column in self.taken and not role.startswith("+"):
            raise InputError(
                f"Column {shown(self.names[column])} cannot be both the {self.taken[column]} and the {role}."
            )
        return self.take(column, role)

    def take(self, column: int, role: str) -> int:
        if column in self.free:
            self.free.remove(column)
            self.taken[column] = role
        return column

    def left(self, *kinds: str) -> list[int]:
        """Free columns of these kinds whose names do not rule them out."""
        return [at for at in self.free if self.hints[at] != "other" and self.kind(at) in kinds]

    def named(self, role: str) -> int | None:
        """The free column whose name says `role`. The word itself wins over its synonyms."""
        found = [at for at in self.free if self.hints[at] == role]
        for best in (
            [at for at in found if self.names[at] == role],
            [at for at in found if names.bare(self.names[at]) == role],
            found if len(found) == 1 else [at for at in found if self.kind(at) != "gap"],
        ):
            if len(best) > 1:
                self.refuse(role, best, could_be_wide=role == "value" and "unit" not in self.taken.values())
            if best:
                return self.take(best[0], role)
        return None

    def unit_by_name(self, value: int | None) -> int | None:
        """The column named like a label, once those whose cells say otherwise are ruled out."""
        for at in self.free:
            if self.hints[at] == "unit" and self.holds_measures(at):
                self.hints[at] = "other"
        found = [at for at in self.free if self.hints[at] == "unit"]
        if value is None and not any(self.hints[at] == "value" for at in self.free):
            # Under "battery" there may be its level.
            levels = [at for at in found if names.names_a_thing(self.names[at]) and self.kind(at) == "number"]
            if levels:
                level = max(levels, key=lambda at: (not self.is_whole(at), self.sample(at).n_unique()))
                nothing_else = all(self.hints[at] is not None for at in self.left("number"))
                if (nothing_else or not self.is_whole(level)) and (
                    len(found) > 1 or (nothing_else and not self.groups_rows(level))
                ):
                    self.hints[level] = None
                    found.remove(level)
        if len(found) > 1 and "unit" not in self.names:
            telling = [at for at in found if at in self.picked or self.varies(at)]
            if any(self.groups_rows(at) for at in telling):
                for at in set(found) - set(telling):
                    self.hints[at] = "other"
        return self.named("unit")

    def better_label(self, unit: int, time: int, time_of_day: int | None) -> int:
        """In place of a column that is the same on every row, the one that tells units apart."""
        others = [
            at for at in self.left("word", "number") if self.could_label(at, self.names[unit] == "unit")
        ]
        if not others or unit in self.picked or self.varies(unit):
            return unit
        others = [at for at in others if self.varies(at) and self.groups_rows(at)]
        # A database's export has the name of the whole table under "name".
        generic = names.bare(self.names[unit]) == "name"
        if not others or not (generic or (self.layout.repeats is None and self.repeats(time, time_of_day))):
            return unit
        if len(others) > 1:
            self.refuse("unit", others)
        return self.take(others[0], "unit")

    def could_label(self, column: int, by_name_only: bool) -> bool:
        if self.hints[column] is not None or by_name_only:
            return self.hints[column] == "unit"
        otherwise = (names.names_series, names.names_replicates, names.is_flag)
        return self.kind(column) == "word" and not any(test(self.names[column]) for test in otherwise)

    def surveys(self, unit: int | None, constants: dict[str, int], single: bool) -> Roles | None:
        """The roles if there is a row for each unit, and a column for each date or age."""
        times = {
            at: survey_time(self.names[at]) for at in self.free if self.table.names and self.table.names[at]
        }
        dates = [at for at, time in times.items() if kind_of(time) == "date"]
        columns = dates or [at for at, time in times.items() if kind_of(time) == "number"]
        rest = [at for at in self.free if at not in columns]
        # Units named by numbers or dates, beside a column of time, make a wide table.
        timed = [at for at in rest if self.hints[at] == "time" or self.kind(at) in ("date", "clock")]
        if len(columns) < 2 or (self.layout.wide and not dates):
            return None
        if timed and (not dates or timed[0] == 0 or any(self.hints[at] == "value" for at in rest)):
            return None
        rest = [at for at in rest if dates or at < columns[0]]
        if unit is None and not single:
            labels = [at for at in rest if self.hints[at] == "unit"]
            labels = labels or [at for at in rest if self.kind(at) == "word"]
            labels = labels or [at for at in rest[:1] if dates and self.hints[at] is None]
            if not labels:
                return None
            distinct = [at for at in labels if not self.sample(at).is_duplicated().any()]
            if not distinct and len(labels) > 1:
                self.refuse("unit", labels)
            unit = self.take((distinct or labels)[0], "unit")
        for at in columns:
            self.take(at, "value")
        return Roles(unit, columns[0], columns, constants, surveys=True)

    def time_columns(self, time: int | None) -> tuple[int | None, int | None]:
        """The time column if its name or cells give it away, and the time of day if that is apart."""
        candidates = [at for at in self.free if self.hints[at] == "time"] + ([] if time is None else [time])
        if len(candidates) > 1:
            dates = [at for at in candidates if self.kind(at) == "date"]
            clocks = [at for at in candidates if self.kind(at) == "clock"]
            if len(dates) == len(clocks) == 1 and (time in (*dates, *clocks) or len(candidates) == 2):
                days = self.table.column(dates[0], 0, 50).cast(pl.String)
                if not days.str.replace("00:00:00", "").str.contains(r"[1-9]0?:|:0?[1-9]").any():
                    return self.take(dates[0], "time"), self.take(clocks[0], "time")
        if time is None:
            time = self.named("time")
        if time is None and len(dates := self.left("date")) == 1:
            time = self.take(dates[0], "time")
        return time, None

    def wide(self, time: int | None, time_of_day: int | None) -> Roles | None:
        """The roles if each column but time is a unit."""
        first = 0 if time is None else time
        rest = [at for at in self.free if at != first and at not in self.picked]
        if self.table.names is not None:
            rest = [at for at in rest if self.hints[at] != "other"]
        labels = [self.names[at] for at in rest]
        if not self.layout.wide:
            if len(rest) < 2 or not names.are_labels(labels):
                return None
            # A first column named like the others is not time, unless its name is blank.
            alike = self.hints[first] is None and names.are_labels([self.names[first], *labels])
            if (time is None and alike) or self.kind(first) == "word" or self.repeats(first, time_of_day):
                return None
            if any(self.kind(at) not in ("number", "gap") for at in rest):
                return None
        if not rest:
            self.refuse("value", [])
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise InputError(f"{self.table.title} has two columns for unit {shown(twice)}. Rename one.")
        return Roles(None, first, rest, wide=True, time_of_day=time_of_day)

    def only_number(self, role: str, could_be_wide: bool = False) -> int:
        found = [at for at in self.left("number") if self.hints[at] is None and at not in self.picked]
        if len(found) != 1:
            rest = [at for at in self.left("word", "gap") if self.hints[at] is None and at not in self.picked]
            if role == "value" and not found and len(rest) == 1 and "unit" in self.taken.values():
                return self.take(rest[0], role)  # Reading it says what is wrong with its cells.
            self.refuse(role, found, could_be_wide)
        return self.take(found[0], role)

    def unit_by_elimination(self, time: int, time_of_day: int | None, value: int | None) -> int | None:
        """The one column that can tell units apart, or None if the rows are clearly one unit's."""
        varying = [at for at in self.left("word", "number") if self.varies(at)]
        worded = [at for at in varying if self.kind(at) == "word"]
        grouping = [at for at in varying if at in worded or self.groups_rows(at)]
        if value is None and len(self.left("number")) == 1:
            grouping = worded
        repeats = self.repeats(time, time_of_day)
        if len(grouping) == 1 and (repeats or (worded and self.table.width == 3)):
            return self.take(grouping[0], "unit")
        if grouping or (repeats and len(varying) > (value is None)):
            self.refuse("unit", grouping)
        return None

    def by_position(
        self, unit: int | None, time: int | None, value: int | None, constants: dict[str, int], single: bool
    ) -> Roles:
        """Without a header, the columns that are left are unit, time and value in that order."""
        chosen = {"unit": unit, "time": time, "value": value}
        free = [at for at in self.free if self.kind(at) != "gap"]
        missing = [role for role, column in chosen.items() if column is None]
        if unit is None and (single or len(free) == len(missing) - 1):
            missing.remove("unit")
        if missing and len(free) == len(missing):
            chosen |= dict(zip(missing, free, strict=True))
        unit, time, value = chosen.values()
        if time is None or value is None or (missing and not in_usual_order(self.table, chosen, missing)):
            first = listed(self.table.column(at, 0, 1).first() for at in range(min(self.table.width, 8)))
            raise InputError(
                f"{self.table.title} has no header, and its first row is {first}. "
                "Name the columns by position, "
                "as in --unit 1 --time 2 --value 3 (unit=1, time=2, value=3 in Python), or give "
                f"{option('wide')} if each is a unit, or {option('header_row')} if it does have a header."
            )
        return Roles(unit, time, [value], constants)

    def refuse(self, role: str, candidates: list[int], could_be_wide: bool = False) -> NoReturn:
        if len(candidates) > 1 or (candidates and role == "unit"):
            cause = f"the {role} column could be {listed(self.names[at] for at in candidates)}"
        else:
            cause = f"there is no {role!r} column among {listed(self.names)}"
        advice = f"Name it with {option(role)}"
        if role == "unit":
            advice += ", or give --unit none if the rows are all one unit's"
        if could_be_wide and len(candidates) > 1:
            advice += f", or give {option('wide')} if each column is a unit"
        raise InputError(f"{self.table.title}: {cause}. {advice}.")
