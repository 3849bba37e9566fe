"""Writes the study file's JSON Schema and its reference page from the models. `make docs` runs it."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pydantic import create_model
from pydantic.json_schema import models_json_schema

from adaptor import Study
from adaptor.stats.stopping import PRESETS
from adaptor.study.search import SWEEPS
from adaptor.targets.apply.command import ApplyCommandSettings
from adaptor.targets.apply.file import FileSettings
from adaptor.targets.command.settings import CommandSettings
from adaptor.targets.http.settings import HttpSettings
from adaptor.targets.kafka.settings import KafkaSettings
from adaptor.targets.openfeature.settings import OpenFeatureSettings
from adaptor.targets.prometheus.settings import PrometheusSettings
from adaptor.targets.replay.recordings import ReplaySettings
from crowdnav.settings import SimulationSettings as CrowdNavSettings

Schema = dict[str, Any]

DOCS = Path(__file__).parents[1] / "docs"
TARGETS = {
    "kafka": (KafkaSettings, "A [live system](kafka.md)."),
    "replay": (ReplaySettings, "A [trace, or another study's events](replay.md)."),
    "command": (CommandSettings, "A [program](test-beds.md#a-command) on a test bed."),
    "http": (HttpSettings, "A [server](test-beds.md#a-server-over-http) on a test bed."),
    "crowdnav": (CrowdNavSettings, "The [traffic simulation](crowdnav.md)."),
}
ACTUATORS = {
    "command": (ApplyCommandSettings, "[Runs commands](apply.md#a-command)."),
    "file": (FileSettings, "[Writes a file](apply.md#a-file)."),
    "http": (HttpSettings, "[Sends a request](apply.md#http-and-kafka)."),
    "kafka": (KafkaSettings, "[Publishes to a topic](apply.md#http-and-kafka)."),
    "openfeature": (OpenFeatureSettings, "[Serves feature flags](openfeature.md)."),
}
SOURCES = {
    "prometheus": (PrometheusSettings, "[Queries Prometheus](prometheus.md)."),
    **{kind: TARGETS[kind] for kind in ("command", "http", "kafka", "replay")},
}
PARTS = {"target": TARGETS, "apply": ACTUATORS, "measure": SOURCES}
# The keys of a target that its actuator, or its event source, does without.
LEFT_OUT = {
    ("apply", "http"): ("events_url", "interval"),
    ("apply", "kafka"): ("topics", "tag", "client", "workers", "schema_registry"),
    ("measure", "http"): ("configuration_url", "method"),
    ("measure", "kafka"): ("commands", "expiry"),
}
VARIABLE = {"type": "string", "pattern": r"(^|[^$])\$\{[A-Za-z_][A-Za-z0-9_]*\}"}
KINDS = {"string": "text", "integer": "whole number", "number": "number", "boolean": "true or false", "object": "table"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
EXAMPLES = {
    "parameters": """exploration = { type = "float", low = 0.0, high = 0.3, baseline = 0.1 }
cache_mb = { type = "int", low = 16, high = 4096, baseline = 256, log = true }
codec = { type = "choice", values = ["gzip", "zstd"], baseline = "gzip" }
compact = { type = "bool", baseline = false }
window_kb = { type = "int", low = 64, high = 1024, step = 64, baseline = 128, when = { codec = ["zstd"] } }""",
    "situation": """cars = { edges = [200, 500] }   # "below 200", "200 to 500", "500 and above"
day_type = {}                   # each value is a situation, such as weekday and holiday""",
}
OPENING = """<!-- `make docs` writes this page from the models' descriptions. -->
# The study file

A study is one TOML file. Only `name`, `parameters` and `objective` are required, and, unless a function is passed,
either `target` or `apply` and `measure`. An unknown key is an error.
Paths are relative to the file. In any text, `${NAME}` reads an environment
variable, and `$${NAME}` stays as `${NAME}`; `"${NAME}"` can stand for a number too. `[target]`, `[apply]`,
`[measure]`, `[store]`, `[parallel]` and `[operations]` never reach the journal, so secrets belong there.

With the [JSON Schema](study.schema.json), an editor can complete and check the keys. For Taplo, begin the file with
`#:schema PATH/study.schema.json`. `adaptor check` also finds what the schema cannot: keys that contradict each other,
and a target's type that no package provides. The schema flags a number in quotes, which adaptor would take.
"""


def study_schema() -> Schema:
    """The models' schema, completed with what they leave to their validators."""
    # Named here, so that the schema does not depend on the targets' class names.
    targets = {
        (part, kind): create_model(f"{kind.title()}{part.title()}", __base__=model)
        for part, kinds in PARTS.items()
        for kind, (model, _) in kinds.items()
    }
    _, whole = models_json_schema([(model, "validation") for model in (Study, *targets.values())])
    tables = {name: _for_toml(table) for name, table in whole["$defs"].items()}
    for table in tables.values():
        table.pop("description", None)  # A docstring, which is for maintainers.
    study = tables.pop("Study")
    for (part, kind), model in targets.items():
        table, left_out = tables[model.__name__], LEFT_OUT.get((part, kind), ())
        own = {key: field for key, field in table["properties"].items() if key not in left_out}
        named = {"type": {"const": kind, "description": PARTS[part][kind][1]}}
        table["properties"] = own | tables[f"{part.title()}Table"]["properties"] | named
        table["required"] = ["type", *(key for key in table.get("required", []) if key in own)]
    for part, kinds in PARTS.items():
        tables[f"{part.title()}Table"]["properties"]["type"] |= {
            "not": {"enum": list(kinds)},
            "description": "A type that another package adds. It checks its own keys.",
        }
        known = [{"$ref": f"#/$defs/{targets[part, kind].__name__}"} for kind in kinds]
        study["properties"][part]["anyOf"] = [*known, {"$ref": study["properties"][part].pop("$ref")}]
    # pydantic masks the default of a key that may hold a secret.
    tables["OpenfeatureApply"]["properties"]["url"]["default"] = OpenFeatureSettings.model_fields[
        "url"
    ].default.get_secret_value()
    traces = tables["PriorKnowledge"]["properties"]["traces"]
    traces["items"] = {"anyOf": [{"type": "string", "minLength": 1}, traces["items"]]}
    for key, field in tables["Adaptive"]["properties"].items():
        if key != "preset":
            tuned, paper = (getattr(PRESETS[preset], key) for preset in ("tuned", "paper"))
            field["description"] += f" By default {tuned}{f'; {paper} under `paper`' if paper != tuned else ''}."
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "adaptor study",
        **study,
        "$defs": tables,
    }


def _for_toml(node: Schema) -> Schema:
    """TOML has no null, and its dates need no time zone."""
    dropped = ("title", "format", "writeOnly", "discriminator", "oneOf", "anyOf")
    kept = _below({key: value for key, value in node.items() if key not in dropped}, _for_toml)
    if node.get("format") == "date-time":
        kept["pattern"] = r"^\d{4}-\d\d-\d\d"
    if isinstance(kept.get("default", ""), dict | None):
        del kept["default"]
    forms = [_for_toml(form) for form in node.get("anyOf", node.get("oneOf", [])) if form != {"type": "null"}]
    return kept | ({"anyOf": forms} if forms[1:] else forms[0] if forms else {})


def _for_editors(node: Schema) -> Schema:
    """Any single value may be `${NAME}`, and a tooltip shows no link."""
    node = _below(node, _for_editors)
    notes = {key: node.pop(key) for key in ("description", "default") if key in node}
    if "description" in notes:
        notes["description"] = re.sub(r"\[([^][]+)\]\(([^)]+)\)", r"\1 (docs/\2)", notes["description"])
    if node.get("type") in ("integer", "number", "boolean") or node.keys() & {"enum", "const", "pattern"}:
        node = {"anyOf": [node, {"$ref": "#/$defs/Variable"}]}
    return notes | node


def _below(node: Schema, change: Callable[[Schema], Schema]) -> Schema:
    changed = {key: change(node[key]) for key in ("items", "additionalProperties") if isinstance(node.get(key), dict)}
    changed |= {
        key: {name: change(each) for name, each in node[key].items()} for key in node.keys() & {"properties", "$defs"}
    }
    return node | changed | ({"anyOf": list(map(change, node["anyOf"]))} if "anyOf" in node else {})


def _tables_in(node: Schema, schema: Schema) -> Iterator[Schema]:
    if "$ref" in node:
        yield schema["$defs"][node["$ref"].rpartition("/")[2]]
    for inner in (*node.get("anyOf", []), node.get("items"), node.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from _tables_in(inner, schema)


def _kind(node: Schema) -> str:
    if "anyOf" in node:
        forms = list(map(_kind, node["anyOf"]))
        return "value" if "true or false" in forms else " or ".join(forms)
    if "enum" in node or "const" in node:
        return ", ".join(f"`{json.dumps(value)}`" for value in node.get("enum") or [node["const"]])
    if node.get("type") == "array":
        return f"list of {_kind(node['items'])}" if "enum" in node["items"] else "list"
    bounds = ", ".join(f"{sign} {node[key]:g}" for key, sign in BOUNDS.items() if key in node)
    if "pattern" in node:
        return "a percentile" if node["pattern"].startswith("^p") else "date and time"
    return f"{KINDS[node.get('type', 'object')]} {bounds}".strip()


def _rows(table: Schema, keys: list[str]) -> str:
    rows = ["| key | takes | default | meaning |", "| --- | --- | --- | --- |"]
    for key in keys:
        field = table["properties"][key]
        default = f"`{json.dumps(field['default'])}`" if field.get("default", []) != [] else ""
        default = "required" if key in table.get("required", []) else default
        meaning = re.sub(f"^({'|'.join(SWEEPS)}): ", "", field["description"])
        rows.append(f"| `{key}` | {_kind(field)} | {default} | {meaning} |")
    return "\n".join(rows) + "\n"


def _is_part_of_a_target(part: str, kind: str | None) -> bool:
    return kind in TARGETS and PARTS[part][kind][0] is TARGETS[kind][0]


def _section(path: str, field: Schema, schema: Schema) -> Iterator[str]:
    yield f"## `[[{path}]]`\n" if field.get("type") == "array" else f"## `[{path}]`\n"
    yield f"{field['description']}\n"
    if path in EXAMPLES:
        yield f"```toml\n{EXAMPLES[path]}\n```\n"
    tables = list(_tables_in(field, schema))
    shared = [key for key in tables[-1]["properties"] if key != "type"] if path == "apply" else []
    if shared:
        yield f"Every type takes these keys.\n\n{_rows(tables[-1], shared)}"
    for table in list(tables):
        keys = {key: field for key, field in table["properties"].items() if key not in shared}
        if path != "target" and path in PARTS and _is_part_of_a_target(path, kind := keys["type"].get("const")):
            without = ", ".join(f"`{key}`" for key in LEFT_OUT.get((path, kind), ()))
            yield f"### `{kind}`\n\nThe keys of [the target](#{kind}){f', without {without}' if without else ''}.\n"
            tables.remove(table)
            continue
        if "type" in keys:
            yield f"### `{keys['type']['const']}`\n" if "const" in keys["type"] else "### Other types\n"
        sweeps = {name: list(options.model_fields) for name, options in SWEEPS.items() if path == "search"}
        common = [key for key in keys if not any(key in own for own in sweeps.values())]
        yield _rows(table, sorted(common, key=lambda key: (key != "type", key not in ("path", "study"))))
        for name, own in sweeps.items():
            yield f'### `{name}`\n\nThe keys of [`strategy = "{name}"`]({name}.md).\n\n{_rows(table, own)}'
    for key, inner in (each for table in tables for each in table["properties"].items()):
        if any(_tables_in(inner, schema)):
            yield from _section(f"{path}.{key}", inner, schema)


def files() -> dict[Path, str]:
    schema = study_schema()
    tables = {key: field for key, field in schema["properties"].items() if any(_tables_in(field, schema))}
    page = [OPENING, _rows(schema, [key for key in schema["properties"] if key not in tables])]
    page += [part for key, field in tables.items() for part in _section(key, field, schema)]
    published = _for_editors(schema)
    published["$defs"]["Variable"] = VARIABLE
    return {DOCS / "study.md": "\n".join(page), DOCS / "study.schema.json": json.dumps(published, indent=2) + "\n"}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
