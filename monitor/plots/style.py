"""What figures share. Those that can be zoomed are plain JSON, for plotly.js."""

import html
from typing import Any

Json = dict[str, Any]

# These stay apart without colour vision; and no meaning rests on colour alone.
PALETTE = ["#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#6B5B95", "#8C6D1F", "#1C2733"]
INK, GREY, GRID, RAISED = "#1C2733", "#66717D", "#E6E9ED", "#B45309"
LEVEL = "#4A1A6B"
AXIS = {"gridcolor": GRID, "zeroline": False, "linecolor": GREY, "automargin": True}
# Users' names are no formulas, and stay editable text in an SVG file.
MATPLOTLIB: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


def plain(text: str) -> str:
    """Keep a user's text as text: Plotly reads tags in labels, and `%{...}` in templates."""
    return html.escape(text, quote=False).replace("%", "&#37;")


def see_through(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def layout(height: int, **more: Any) -> Json:
    return {
        "height": height,
        "font": {"family": "system-ui, 'Segoe UI', Arial, sans-serif", "size": 13, "color": INK},
        "margin": {"l": 52, "r": 12, "t": 12, "b": 44},
        "paper_bgcolor": "#FFFFFF",
        "plot_bgcolor": "#FFFFFF",
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "#FFFFFF", "font": {"color": INK}},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
    } | more
