"""The file formats of a trace, each read as a table of text."""
