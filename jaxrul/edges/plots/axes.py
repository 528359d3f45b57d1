"""What the plots share: an axis to draw on, colours, time axes, and labels shown as typed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...workflows.arrays import Floats
from ...workflows.data.fleet import Fleet
from ...workflows.errors import InputError
from ...workflows.tables import clock
from .validation import blank_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
RED = "#D55E00"
INK = "#1f2933"
GREY = "#7b8794"
PALE = "#e4e7eb"
SERIES = (BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
LEGEND: dict[str, Any] = {"fontsize": "small", "edgecolor": "none", "framealpha": 0.85}


def axis(ax: "Axes | None") -> "Axes":
    """The axis that was given, or a new one that `pyplot.show` will show."""
    if ax is not None:
        return ax
    blank_figure()
    from matplotlib import pyplot

    made = pyplot.figure(figsize=(7.0, 4.2), layout="constrained").add_subplot()
    made.spines[["top", "right"]].set_visible(False)
    return made


def time_title(name: str, time_unit: str | None) -> str:
    return f"{name} ({time_unit})" if time_unit else name


def as_typed(text: str) -> dict[str, Any]:
    """Text properties under which `$` and `_` are not mathematics, with fonts for any missing glyphs."""
    from matplotlib import font_manager, rcParams

    def lacking(path: Any, characters: set[str]) -> set[str]:
        try:
            font = font_manager.get_font(path)
        except (OSError, RuntimeError):  # The font cache outlives fonts that are removed.
            return characters
        return {character for character in characters if not font.get_char_index(ord(character))}

    families = list(rcParams["font.family"])
    missing = lacking(
        font_manager.findfont(font_manager.FontProperties()), set(filter(str.isprintable, text))
    )
    for entry in sorted(
        font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)
    ):
        if not missing:
            break
        # A last-resort font claims every character, and draws a box for each.
        if entry.style != "normal" or "lastresort" in entry.name.replace(" ", "").lower():
            continue
        rest = lacking(entry.fname, missing)
        if rest != missing:
            families.append(entry.name)
            missing = rest
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def calendar_axis(ax: "Axes", fleet: Fleet) -> tuple[Floats, float]:
    """Put dates on the x axis. Gives each unit's age 0 on it, and the length of one unit of age."""
    from matplotlib import dates

    if fleet.origins is None or fleet.time_unit is None:
        raise InputError("The times are plain ages, so the fleet has no dates to plot.")
    zone: Any = fleet.time_zone or "UTC"
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=6)
    ax.xaxis_date(zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    origins = np.asarray(dates.date2num(fleet.origins.astype("datetime64[us]")))
    return origins, clock.MICROSECONDS[fleet.time_unit] / clock.MICROSECONDS["days"]
