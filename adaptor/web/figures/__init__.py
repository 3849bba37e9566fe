"""The plots, as plain documents for plotly.js."""
