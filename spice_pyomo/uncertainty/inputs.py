"""Tables of inputs: matched by heading, and with what a reduction leaves out of them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spice_pyomo.errors import InputError, SpiceWarning
from spice_pyomo.support import Array, listing
from spice_pyomo.uncertainty.naming import Directory


class Inputs(np.ndarray):
    """(M, n) inputs whose `remainder` is the (M, sources) part of the standardised sources that
    no input stands for. Choosing rows, copying and pickling keep it. Arithmetic does not."""

    made: tuple[Array, Array] | None = None  # the inputs as they were, and their remainder

    @property
    def remainder(self) -> Array | None:
        """None once the inputs are no longer those that it was made for."""
        return self.made[1] if self.made and np.array_equal(self, self.made[0]) else None

    @staticmethod
    def of(xi: Array, remainder: Array | None) -> Array:
        if remainder is None or not (np.abs(remainder) > 1e-9).any():
            return xi
        inputs = xi.view(Inputs)
        inputs.made = np.array(xi), remainder
        return inputs

    def __getitem__(self, key: Any) -> Any:
        chosen = np.asarray(self)[key]
        rows, *columns = key if isinstance(key, tuple) and key else (key,)
        whole = all(isinstance(c, slice) and c == slice(None) for c in columns)
        if not (self.made and whole and np.shape(chosen)[1:] == self.shape[1:]):
            return chosen
        original, remainder = (part[rows] for part in self.made)
        return Inputs.of(chosen, remainder if np.array_equal(chosen, original) else None)

    def copy(self, order: Any = "C") -> Any:
        return Inputs.of(np.array(self, order=order), self.remainder)

    def __reduce__(self) -> tuple[Any, ...]:
        return Inputs.of, (np.asarray(self), self.remainder)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()


def checked_inputs(xi: Any, names: Sequence[str]) -> Array:
    """`xi` as a private (M, n) array of floats. Headings, if it has any, say which is which."""
    if isinstance(xi, Mapping) or hasattr(xi, "iloc"):
        xi = _by_heading(xi, names)
    try:
        inputs = np.array(xi, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError("The inputs must be an (M, n) array of numbers.") from None
    if inputs.ndim != 2 or inputs.shape[1] != len(names) or not len(inputs):
        raise InputError(
            f"The inputs have shape {inputs.shape}, but the study has {len(names)} inputs. "
            f"Give an (M, {len(names)}) array, a row per sample."
        )
    if not np.isfinite(inputs).all():
        row = int(np.argmin(np.isfinite(inputs).all(axis=1)))
        raise InputError(f"Row {row} of the inputs is not finite. Remove or fill that row.")
    return inputs


def _by_heading(table: Any, names: Sequence[str]) -> Any:
    """The columns of a DataFrame, or the entries of a Series or a dict, in the inputs' order."""
    headings, directory = list(table.keys()), Directory(names)
    if set(headings) == set(range(len(names))):  # pandas's own labels are positions
        order = [headings.index(j) for j in range(len(names))]
    elif any(directory.find(heading) is not None for heading in headings):
        order = directory.columns(headings, "The table of inputs")
    else:
        order = list(range(len(headings)))
        warnings.warn(
            f"No heading names an input, so the columns are taken in order, as {listing(names)}. "
            "Head them so. For errors in MW, use the uncertainty's inputs_from.",
            SpiceWarning,
            stacklevel=5,
        )
    columns = [values for _, values in table.items()]
    return np.array([np.asarray(columns[i], dtype=object) for i in order], dtype=object).T
