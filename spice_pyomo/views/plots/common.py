"""What the plots share: colours, labels and the axes."""

from typing import Any

from spice_pyomo.errors import InputError
from spice_pyomo.quantities import LOSSES, QUANTITIES, Layout
from spice_pyomo.results import Expansion, Samples
from spice_pyomo.support import Axes

# One hue at three lightnesses; limits differ from it in line style as well as in colour.
PALE, MID, DARK, WARNING = "#bcd9ee", "#4f9bcb", "#0b3556", "#c85200"
LIMIT: dict[str, Any] = {"color": WARNING, "linestyle": "--", "linewidth": 1.3}
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
SIZE = (6.4, 3.6)

_LONGEST_NAME = 36


def samples_of(result: Expansion | Samples) -> Samples:
    if not isinstance(result, Expansion | Samples):
        raise InputError(
            f"This plot takes an Expansion or Samples, not {type(result).__name__}. "
            "Pass what spice or monte_carlo returns, or a ChanceResult's .expansion."
        )
    return result.sample() if isinstance(result, Expansion) else result


def locate(layout: Layout, quantity: str, element: Any) -> tuple[int, str, str]:
    """An element's position, the quantity's name there in words, and its unit."""
    (name,) = layout.checked([quantity])
    elements = layout.elements(name)
    if element is None and len(elements) != 1:
        raise InputError(f"Name the {layout.kind(name)} whose {name} to plot, after the quantity.")
    position = 0 if element is None else layout.position(name, element)
    if name in layout.extras:
        return position, short(name if len(elements) == 1 else f"{name}[{element}]"), ""
    if name == LOSSES:
        return position, "Losses", "MW"
    known = QUANTITIES[name]
    place = layout.describe(name, position) + (f", {known.end} end" if known.end else "")
    link = "at" if known.element == "bus" else "of"
    return position, f"{known.words} {link} {place}", known.unit


def short(name: str) -> str:
    """A user's name on one line that leaves room for the plot."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def axes(ax: Axes | None, rows: int = 0, size: tuple[float, float] = SIZE) -> Axes:
    """`ax`, or new axes of that `size` that are tall enough for so many labelled rows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    size = size[0], max(size[1], 1 + 0.22 * rows)
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def name_rows(ax: Axes, names: list[str]) -> None:
    """Label rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), names, **AS_TEXT)
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def finish(ax: Axes, xlabel: str, ylabel: str, *, columns: int = 4, handles: Any = None) -> Axes:
    """Label the axes, and put the legend above them, where it hides no data."""
    ax.set_xlabel(xlabel, **AS_TEXT)
    ax.set_ylabel(ylabel, **AS_TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    legend = ax.legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.4,
    )
    for text in legend.get_texts():
        text.set(**AS_TEXT)
    return ax
