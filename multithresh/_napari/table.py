"""The table of the numbered objects in the frame that is shown."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import widgets
from napari.utils import notifications
from qtpy.QtWidgets import QFileDialog

from .._base.atomic import whole_file
from .controls import button

_COLUMNS = {"label": "label", "area": "area", "mean": "intensity_mean"}  # that fit into the dock
_MOST_ROWS = 1000  # that are listed, since each is made on the viewer's thread
_HEIGHT = 160  # pixels


class ObjectTable(widgets.Container):
    """Lists the objects' main columns. All of them go to the layer's features, and to a file."""

    def __init__(self) -> None:
        self._rows = widgets.Table(name="table")
        self._rows.read_only = True
        self._rows.native.verticalHeader().hide()
        self._rows.native.setFixedHeight(_HEIGHT)
        saves = button("Save table…", self._save, name="save table")
        super().__init__(widgets=[self._rows, saves], labels=False, visible=False)
        self.margins = 0, 0, 0, 0
        self._table: dict[str, np.ndarray] = {}

    def show_table(self, table: dict[str, np.ndarray] | None, layer: Any) -> None:
        """Show the table of a layer's objects. With none, hide."""
        self.visible = table is not None
        if table is None:
            return
        self._table = table
        listed = {name: table[column][:_MOST_ROWS] for name, column in _COLUMNS.items()}
        self._rows.value = {name: [f"{x:.6g}" for x in own] for name, own in listed.items()}
        layer.features = {"index": table["label"], **table}  # napari finds a row by its index

    def _save(self) -> None:
        path, _ = QFileDialog.getSaveFileName(self.native, "Save table", "objects.csv", "*.csv")
        if not path:
            return
        text = io.StringIO()
        rows = zip(*(column.tolist() for column in self._table.values()), strict=True)
        csv.writer(text).writerows([self._table, *rows])
        try:
            with whole_file(Path(path)) as file:
                file.write(text.getvalue().encode())
        except OSError as error:
            notifications.show_error(f"the table was not saved: {error}")
