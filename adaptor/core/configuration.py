"""The values of a study's parameters, and of its situation variables."""

Value = bool | int | float | str
Configuration = dict[str, Value]
Situation = dict[str, Value]
