"""Options that say how to read a trace, where the file itself is ambiguous."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer, model_validator

from adaptor.study.base import Section


class TraceOptions(Section):
    encoding: str | None = Field(
        None, description='The text\'s encoding, such as `"cp1252"`. By default UTF-8, or what a BOM indicates.'
    )
    separator: str | None = Field(
        None, description='The field separator: one character, or `"tab"`. By default it is detected.'
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark. By default it is detected.")
    sheet: str | None = Field(None, description="The sheet to read, if a workbook has several tables.")
    header_line: int | None = Field(None, ge=1, description="The header's line or row. By default it is detected.")
    labels: tuple[str, ...] = Field(
        (), description="Columns of names, where each spelling is a level of its own: `1.1` and `1.10`, `eu` and `EU`."
    )
    numbers: tuple[str, ...] = Field((), description="Columns of numbers, where `0.5` and `0.50` are one level.")

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding '{name}'. Use a name such as utf-8, cp1252 or shift_jis") from None
        return name

    @field_validator("separator")
    @classmethod
    def _check_separator(cls, separator: str | None) -> str | None:
        if separator in ("tab", "\\t"):
            return "\t"
        if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0'):
            raise ValueError("should be one character, such as ';', or the word tab")
        return separator

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        for name in set(self.labels) & set(self.numbers):
            raise ValueError(f"'{name}' is among both labels and numbers; remove one")
        return self


class TraceSource(TraceOptions):
    """A trace in a study file: its path alone, or a table with `path` and its options."""

    path: str = Field(min_length=1, description="The [trace](traces.md#formats).")

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, data: Any) -> Any:
        return {"path": data} if isinstance(data, str) else data

    @model_serializer(mode="wrap")
    def _as_written(self, whole: SerializerFunctionWrapHandler) -> Any:
        return self.path if self == TraceSource(path=self.path) else whole(self)
