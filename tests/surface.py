"""The public surface as it is now, one fact a line. `python tests/surface.py` pins the lines that are new.

An addition only ever adds lines: each parameter, flag, field and allowed value has its own.
"""

import inspect
import io
import json
import sys
from contextlib import redirect_stdout
from enum import Enum
from pathlib import Path
from types import SimpleNamespace
from typing import get_args, get_type_hints

from fastapi import FastAPI
from pydantic import TypeAdapter
from typer.main import get_command

import adaptor
import adaptor.client
from adaptor.cli import app
from adaptor.cli.documents import Predictions
from adaptor.cli.show import show_models
from adaptor.operations.health import Health, Heartbeat
from adaptor.operations.metrics import Metrics
from adaptor.operations.snapshot import MetricsSnapshot, SnapshotCache
from adaptor.queries.audit import Audit
from adaptor.queries.listing import StoredStudies, StoredStudy
from adaptor.queries.preflight import PreflightReport
from adaptor.queries.status import StudyStatus
from adaptor.stats.anova.model import Model
from adaptor.stats.stopping import PRESETS
from adaptor.targets.base import Backlog
from adaptor.traces.comparison import TraceVerdict
from adaptor.web.live.api import api_of

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from scripts import reference  # noqa: E402

PINNED = ROOT / "tests" / "released" / "surface"
STUDY = {
    "name": "s",
    "parameters": {"x": {"type": "int", "low": 1, "high": 9, "baseline": 2}},
    "objective": {"metric": "m"},
    "guardrails": [{"metric": "a", "limit": 0.1}, {"metric": "b", "limit": 5, "statistic": "mean"}],
}
DOCUMENTS = {
    "result": adaptor.Result,
    "check": PreflightReport,
    "audit": Audit,
    "list": StoredStudies,
    "delete": StoredStudy,
    "compare": TraceVerdict,
    "analyze.models[]": Model,
    "predict": Predictions,
    "standing": StudyStatus,
    "health": Health,
}


def python():
    for module in (adaptor, adaptor.client):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(thing):
                yield f"{path} = {thing!r}"
            elif not inspect.isclass(thing):
                yield from _signature(path, thing)
            else:
                yield f"{path} is a class"
                public = [base for base in thing.__mro__[1:] if base.__name__ in (*adaptor.__all__, "BaseModel")]
                public += [base for base in thing.__mro__[1:-1] if base.__module__ == "builtins"]
                yield from (f"{path} derives from {base.__name__}" for base in public)
                if module is adaptor.client or thing is adaptor.Tuner:
                    yield from _members(path, thing)
    yield from _signature("adaptor.Result.to_dataframe", adaptor.Result.to_dataframe)


def _members(path, kind):
    yield from _signature(path, kind)
    for name, member in vars(kind).items():
        if not name.startswith("_") or name in ("__enter__", "__exit__"):
            yield from _signature(f"{path}.{name}", member) if inspect.isfunction(member) else [f"{path}.{name}"]


def _signature(path, function):
    yield f"{path}()"
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters, 1):
        kind = f"argument {place}" if each.kind == each.POSITIONAL_OR_KEYWORD else each.kind.description
        yield f"{path}() {kind}: {each.replace(annotation=each.empty)}"


def commands():
    group = get_command(app)
    for path, command in {"adaptor": group, **{f"adaptor {name}": c for name, c in group.commands.items()}}.items():
        yield path
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        hints = get_type_hints(inspect.unwrap(command.callback))
        for each in command.params:
            kind = hints[each.name]
            while get_args(kind):
                kind = get_args(kind)[0]
            names = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
            traits = {"required": each.required, "repeated": each.multiple or each.nargs < 0}
            words = [
                "choice" if issubclass(kind, Enum) else kind.__name__.lower(),
                *(trait for trait, holds in traits.items() if holds),
            ]
            words += [f"default {each.default}"] if each.default is not None and each.default != "" else []
            words += [f"or ${each.envvar}"] if each.envvar else []
            yield from (f"{path} {name}: {', '.join(words)}" for name in names)
            yield from (f"{path} {names[0]}: {choice}" for choice in getattr(kind, "__members__", ()))


def study():
    schema = reference.study_schema()
    yield from _fields("study", schema, schema, taken=True)
    for preset, thresholds in PRESETS.items():
        yield from (f"under preset {preset}: {key} = {value}" for key, value in vars(thresholds).items())
    cases = [{"target": {"type": kind}} for kind in reference.TARGETS]
    cases += [{"objective": {"metric": "m", "transform": "log"}}, {"sampling": {"samples": "adaptive"}}]
    cases += [{"target": {"type": "kafka", "protocol": "plain"}}, {"search": {"strategy": "grasp"}}]
    for case in cases:
        found = adaptor.Study.model_validate(STUDY | case)
        yield (
            f"under {json.dumps(case)}: steps = {list(found.rollout.steps)}, samples = {found.sampling.samples}, "
            f"min_effect = {found.min_effect}, promotion.samples = {found.confirmation_samples}"
        )


def documents():
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())) as printed:
        show_models([], [], as_json=True)
    yield from (f"analyze.{key}: array" for key in json.loads(printed.buffer.getvalue()))
    for name, kind in DOCUMENTS.items():
        schema = TypeAdapter(kind).json_schema(mode="serialization")
        yield from _fields(name, schema, schema)


def api():
    server = FastAPI()
    server.include_router(api_of(None))
    whole = server.openapi()
    for route, methods in whole["paths"].items():
        for method, operation in methods.items():
            path = f"{method.upper()} {route}"
            yield from (f"{path} answers {status}" for status in operation["responses"])
            for each in operation.get("parameters", []):
                yield from _fields(f"{path} ?{each['name']}", each["schema"], whole, taken=True)
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from _fields(f"{path} body", body["schema"], whole, taken=True)
            # The journal's entries are a stored format, which the released stores pin.
            if route != "/api/journal":
                answer = operation["responses"]["200"]["content"]["application/json"]["schema"]
                yield from _fields(
                    f"{path} answer", answer, whole, known={"Result": "result", "StudyStatus": "standing"}
                )


def metrics():
    guardrails = [
        {"metric": "y", "statistic": statistic, bound: 0.5}
        for statistic in ("rate", "mean", "p95")
        for bound in ("limit", "at_least")
    ]
    model, snapshots = adaptor.Study.model_validate(STUDY | {"guardrails": guardrails}), SnapshotCache()
    costs = {each.label: (0.0, 0.0) for each in model.guardrails}
    snapshots.latest = MetricsSnapshot("search", 0.1, 1, 0, 0, 0, {}, costs, {"loop": Backlog(0, 0.0)})
    webhook = SimpleNamespace(outcomes={"delivered": 0})
    for family in Metrics(model, Heartbeat(model.operations), snapshots, webhook).collect():
        for sample in family.samples:
            yield f"{sample.name}{{{', '.join(sample.labels)}}}: {family.type}"
            for label in sample.labels.keys() & {"activity", "status"}:
                yield f"{sample.name} {label}: {sample.labels[label]}"


def _fields(path, node, whole, taken=False, known=()):
    """Of what adaptor takes, the defaults and the required keys count too."""
    if taken and "default" in node:
        yield f"{path} = {json.dumps(node['default'])}"
    if "$ref" in node:
        name = node["$ref"].rpartition("/")[2]
        if name in known:
            yield f"{path}: {known[name]}"
            return
        node = (whole.get("$defs") or whole["components"]["schemas"])[name]
    fields, values = node.get("properties", {}), node.get("enum", [node["const"]] if "const" in node else [])
    if tags := [fields[key]["const"] for key in ("type", "action") if "const" in fields.get(key, {})]:
        path += f"({tags[0]})"
    yield from (f"{path}: {json.dumps(value)}" for value in values)
    if "type" in node and not values:
        bounds = [f"{sign} {node[key]:.12g}" for key, sign in reference.BOUNDS.items() if key in node]
        yield f"{path}: {' '.join([node['type'], *bounds])}"
    if taken and fields:
        yield f"{path} requires: {', '.join(sorted(node.get('required', []))) or 'nothing'}"
    below = [(f".{key}", field) for key, field in fields.items()]
    below += [("", form) for form in node.get("anyOf", node.get("oneOf", []))]
    below += [(f"[{place}]", item) for place, item in enumerate(node.get("prefixItems", []))]
    for step, inner in [*below, ("[]", node.get("items")), (".*", node.get("additionalProperties"))]:
        if isinstance(inner, dict):
            yield from _fields(path + step, inner, whole, taken, known)


PARTS = {part.__name__: part for part in (python, commands, study, documents, api, metrics)}


def pinned(part):
    file = PINNED / f"{part}.txt"
    return set(file.read_text(encoding="utf-8").splitlines()) if file.exists() else set()


if __name__ == "__main__":
    PINNED.mkdir(parents=True, exist_ok=True)
    for name, part in PARTS.items():
        lines = sorted(pinned(name) | set(part()))
        (PINNED / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
