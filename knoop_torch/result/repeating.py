"""The call that repeats a screening."""

import re
from collections.abc import Mapping
from typing import Any

import torch

from knoop_torch import __version__
from knoop_torch.selection.findings import Findings
from knoop_torch.selection.method import PERMUTATION
from knoop_torch.selection.rules import Rule

_DEFAULTS = {"statistic": "auto", "test": "calibrated", "layers": 3, "draws": 1, "series": False}


def provenance(device: torch.device, arguments: Mapping[str, str]) -> dict[str, Any]:
    """Return what a result's options must hold for that, given the arguments as code."""
    return {"version": __version__, "device": device.type, "arguments": dict(arguments)}


def python_call(findings: Findings, rule: Rule) -> str:
    """Return the code. What a file cannot hold, such as X or the weights, is a variable in it."""
    options, arguments = findings.options, {}
    of_model = options["statistic"] == PERMUTATION
    if not of_model:
        arguments = {
            n: repr(options[n]) for n, own in _DEFAULTS.items() if options.get(n, own) != own
        }
    arguments |= {n: repr(options[n]) for n in ("layer", "dim", "seed") if n in options}
    arguments |= {"sample_weight": "sample_weight"} if options.get("weighted") else {}
    arguments |= {"clusters": "clusters"} if "clusters" in options else {}
    arguments |= (
        {"keep": repr([findings.names[at] for at in findings.keep])} if findings.keep else {}
    )
    arguments |= options.get("arguments", {})
    function, data = ("screen_model", "model, X, y") if of_model else ("screen", "X, y")
    chosen = [str(rule), *([f"min_features={rule.min_features}"] if rule.min_features else [])]
    listed = [data, *(f"{name}={code}" for name, code in arguments.items())]
    later = f".select({', '.join(chosen)})" if rule.p_value is not None else ""
    listed[1:1] = [] if later else chosen
    classes = re.findall(r"^(\w+)\(", arguments.get("statistic", ""))
    imports = f"from knoop_torch import {', '.join([*classes, function])}"
    return f"{imports}\n\nresult = {function}({', '.join(listed)}){later}"
