"""The screening file: versioned JSON, checked whole when it is read.

`options` has what `Method.record` gives, `dim` for slices, and `layer` for `screen_model`. For the
report it also has the `target`'s names, the library's `version`, the `device`, and the call's
`arguments` as code, which is never run. `rule`, `cv` and `held_out` have the fields of `Rule`,
`Curve` and `HeldOut`.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from math import inf, isfinite
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data import TASKS
from knoop_torch.models.effects.record import DIRECTIONS, Effect, Effects, Interaction, Output
from knoop_torch.runtime.devices import host_range, host_tensor
from knoop_torch.runtime.messages import check_choice, check_integer, check_number, check_version
from knoop_torch.selection import TESTS
from knoop_torch.selection.cross_validation import Curve
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.rules import Rule
from knoop_torch.selection.size import MEASURES, HeldOut, Scored

FORMAT = "knoop-screening"
VERSION = 5
_TENSORS = ("scores", "p_values", "q_values", "groups", "ranking", "statistics")


def to_json(findings: Findings, rule: Rule) -> str:
    """Return the text of the file, one field to a line."""
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "task": findings.task,
        "n_rows": findings.n_rows,
        "options": dict(findings.options),
        "rule": asdict(rule),
        "notes": findings.notes,
        "left_out": sorted(findings.left_out.items()),
        "keep": findings.keep,
        "cv": findings.curve and asdict(findings.curve),
        "held_out": findings.held_out and asdict(findings.held_out),
        "effects": findings.effects and [*map(vars, findings.effects.features)],
        "interactions": findings.effects and [*map(vars, findings.effects.interactions)],
        "feature_names": findings.names,
        "mask": rule.apply(findings)[0].tolist(),
        **{name: getattr(findings, name).tolist() for name in _TENSORS},
    }
    lines = (f'"{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_json(text: str | bytes, source: str) -> tuple[Findings, Rule]:
    """Read a file's text, or raise a ValueError that says what is wrong with `source`."""
    remedy = "Restore it from a backup, or screen again."
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is damaged or is not JSON: {error}. {remedy}") from error
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"{source} is not a screening file. Pass one that Screening.save wrote.")
    check_version(source, fields.get("version"), VERSION)
    try:
        return _read(fields)
    except KeyError as error:
        raise ValueError(f"{source} is damaged: {error} is missing. {remedy}") from error
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{source} is damaged: {str(error).rstrip('.')}. {remedy}") from error


def _read(fields: dict[str, Any]) -> tuple[Findings, Rule]:
    names = tuple(_list(fields["feature_names"], "feature_names", str))
    width = len(names)

    def column(name: str, kind: Any, dtype: torch.dtype, values: Any = None) -> Tensor:
        values = _list(fields[name] if values is None else values, name, kind)
        tensor = host_tensor(values, dtype=dtype)
        if not 0 < len(tensor) == width or not tensor.isfinite().all():
            raise ValueError(f"{name} does not hold one finite value for each feature")
        return tensor

    real, whole = (int | float, torch.float64), (int, torch.long)
    left_out = dict(_list(fields["left_out"], "left_out", list))
    if not all(at in range(width) and isinstance(why, str) for at, why in left_out.items()):
        raise ValueError("left_out does not list features with reasons")
    copies = _list(fields["statistics"], "statistics", list)
    findings = Findings(
        scores=column("scores", *real),
        p_values=column("p_values", *real),
        q_values=column("q_values", *real),
        groups=column("groups", *whole),
        ranking=column("ranking", *whole),
        tested=host_tensor([at not in left_out for at in range(width)]),
        statistics=torch.stack([column("statistics", *real, values) for values in copies]),
    )
    levels = torch.cat([findings.p_values, findings.q_values])
    if levels.min() < 0 or levels.max() > 1:
        raise ValueError("a p-value or q-value lies outside 0 to 1")
    if not findings.ranking.sort().values.equal(host_range(width)):
        raise ValueError("ranking does not hold each feature once")
    options, curve = dict(fields["options"]), _read_curve(fields["cv"])
    check_choice("test", options["test"], TESTS)
    check_choice("task", fields["task"], TASKS)
    _list([options["statistic"]], "options", str)
    n_rows, notes = (
        check_integer("n_rows", fields["n_rows"], 1),
        _list(fields["notes"], "notes", str),
    )
    held_out = _read_held_out(fields["held_out"]) if fields["version"] > 1 else None
    rule = Rule.checked(**fields["rule"])
    keep = tuple(_list(fields["keep"], "keep", int)) if fields["version"] > 2 else ()
    if len(keep) >= width or tuple(findings.ranking[: len(keep)].tolist()) != keep:
        raise ValueError("keep does not list the features that lead the ranking")
    check_integer("clusters", options.get("clusters", 1), 1)
    check_integer("dim", options.get("dim", -1))
    _list(options.get("target", []), "target", str)
    _list([*dict(options.get("arguments", {})).values()], "arguments", str)
    if held_out and held_out.selection:
        _positions(held_out.selection.features, width)
    effects = _read_effects(fields, width) if fields["version"] > 4 else None
    findings = replace(
        findings, names=names, keep=keep, left_out=left_out, task=fields["task"], n_rows=n_rows,
        options=options, curve=curve, held_out=held_out, effects=effects, notes=tuple(notes),
    )  # fmt: skip
    if not rule.apply(findings)[0].equal(column("mask", bool, torch.bool)):
        raise ValueError("mask does not follow from the values and the rule")
    return findings, rule


def _read_curve(fields: Any) -> Curve | None:
    if fields is None:
        return None
    sizes = tuple(check_integer("a cv size", size, 1) for size in fields["sizes"])
    errors = tuple(_list(fields["errors"], "cv", int | float))
    spreads = tuple(check_number("a standard error", value) for value in fields["standard_errors"])
    if not 0 < len(sizes) == len(errors) == len(spreads):
        raise ValueError("the lists under cv differ in length")
    return Curve(sizes, errors, spreads)


def _read_held_out(fields: Any) -> HeldOut | None:
    if fields is None:
        return None
    check_choice("the measure", fields["measure"], MEASURES)
    sizes = tuple(_list(fields["sizes"], "held_out", int))
    scores = tuple(_list(fields["scores"], "held_out", int | float))
    spreads = tuple(check_number("a standard error", value) for value in fields["standard_errors"])
    if not 1 < len(sizes) == len(scores) == len(spreads):
        raise ValueError("the lists under held_out differ in length")
    if sizes != tuple(sorted({0, *sizes})) or sizes[0] or not all(-inf < s <= 1 for s in scores):
        raise ValueError("held_out needs sizes that rise from 0, and scores of at most 1")
    signals = check_integer("signals", fields["signals"], 0)
    (dense,) = _list([fields.get("dense", False)], "held_out", bool)
    if selection := fields.get("selection"):
        (score,), features = _finite([selection["score"]]), tuple(selection["features"])
        selection = Scored(features, score, check_number("an error", selection["standard_error"]))
    return HeldOut(fields["measure"], sizes, scores, spreads, signals, dense, selection or None)


def _read_effects(fields: dict[str, Any], width: int) -> Effects | None:
    if fields["effects"] is None and fields["interactions"] is None:
        return None

    def tuples(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(v) if isinstance(v, list) else v for key, v in entry.items()}

    effects = [Effect(**tuples(entry)) for entry in _list(fields["effects"], "effects", dict)]
    sets = [Interaction(**tuples(e)) for e in _list(fields["interactions"], "interactions", dict)]
    for effect in effects:
        check_choice("direction", effect.direction, DIRECTIONS)
        _positions([effect.feature, *([] if effect.via is None else [effect.via])], width)
        _positions([effect.lowest, effect.highest], len(effect.points))
        numbers = [point for point in effect.points if not isinstance(point, str | None)]
        _finite([*numbers, *effect.values, *effect.margins])
        if not len(effect.points) == len(effect.values) == len(effect.margins):
            raise ValueError("the lists of an effect differ in length")
    for each in sets:
        _positions(each.features, width)
    both: list[Effect | Interaction] = [*effects, *sets]
    _finite([value for each in both for value in (each.size, each.low, each.high)])
    _list([each.output for each in both], "output", Output)
    return Effects(tuple(effects), tuple(sets))


def _positions(values: Sequence[Any], count: int) -> None:
    if not all(at in range(count) for at in _list([*values], "a list of positions", int)):
        raise ValueError(f"a position lies outside 0 to {count - 1}")


def _finite(values: list[Any]) -> list[float]:
    if not all(map(isfinite, _list(values, "a list of numbers", int | float))):
        raise ValueError("a size or a score is not finite")
    return values


def _list(values: Any, name: str, kind: Any) -> list[Any]:
    if not isinstance(values, list) or not all(isinstance(value, kind) for value in values):
        raise TypeError(f"{name} holds the wrong kind of value")
    return values
