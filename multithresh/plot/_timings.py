"""The figure of ``multithresh bench``."""

from collections.abc import Mapping

from ._panels import Figure, make_figure

_PANEL_WIDTH = 4.5  # inches
_BAR_HEIGHT = 0.17  # inches
_MARGINS = 1.5  # inches, for the title, the axis and the legend
_FILLED = 0.8  # of the distance between two methods, by their bars


def draw_timings(seconds: Mapping[str, Mapping[str, Mapping[str, float]]], title: str) -> Figure:
    """Draw a panel of bars for each dtype, given the times by dtype, method and column."""
    methods = list(dict.fromkeys(method for rows in seconds.values() for method in rows))
    every_row = [row for rows in seconds.values() for row in rows.values()]
    columns = list(dict.fromkeys(column for row in every_row for column in row))

    height = _MARGINS + _BAR_HEIGHT * len(methods) * (len(columns) + 1)
    figure = make_figure(title, (_PANEL_WIDTH * max(len(seconds), 2), height))
    panels = figure.subplots(1, len(seconds), sharex=True, sharey=True, squeeze=False)[0]
    thickness = _FILLED / len(columns)
    legend = {}
    for axes, (dtype, rows) in zip(panels, seconds.items(), strict=True):
        for method, row in rows.items():
            for column, time in row.items():
                number = columns.index(column)
                place = methods.index(method) + (number - (len(columns) - 1) / 2) * thickness
                legend[column] = axes.barh(place, 1e3 * time, thickness, color=f"C{number}")
        axes.set(title=dtype, xscale="log", xlabel="milliseconds (shorter is faster)")
        axes.set_yticks(range(len(methods)), methods)
        axes.grid(axis="x", linewidth=0.4)
        axes.set_axisbelow(True)
    panels[0].invert_yaxis()
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(columns))
    return figure
