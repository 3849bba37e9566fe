"""The palette of the plots."""

# Distinguishable with any colour vision. Red is reserved for harm, and grey for the baseline.
COLOURS = ("#1f66b3", "#d98a00", "#00876c", "#8e5bb5", "#4fa8d8", "#8a6d3b", "#c96aa0", "#5d6f1e")
BLUE, GREEN, RED, GREY, INK, GRID = COLOURS[0], COLOURS[2], "#c22f2f", "#6b7480", "#1c2430", "#e7eaee"
ORANGE = "#b56a00"
