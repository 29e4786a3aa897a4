"""The formats that a figure is saved in. Reading them does not import Matplotlib."""

FIGURE_FORMATS = ("png", "pdf")
