"""Type names for arrays, tables and plots. No library is loaded for them."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray
    from pandas import DataFrame, Series

    Array = NDArray[Any]
else:
    Array, DataFrame, Series = (type(name, (), {}) for name in ("Array", "DataFrame", "Series"))
    Axes = type("Axes", (), {})
