"""What a notebook shows of a result."""

from typing import ClassVar


class Shown:
    _view: ClassVar[str]  # its part of templates/notebook.html

    def _repr_html_(self) -> str:
        from spice_pyomo.views.html import render

        return render("notebook", kind=self._view, result=self)
