"""Factorial ANOVA from the summaries of cells."""
