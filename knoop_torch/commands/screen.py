"""`knoop screen`."""

import shlex
import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from knoop_torch.commands import each
from knoop_torch.commands.shared import check_distinct, file_options
from knoop_torch.data.names import listed_names
from knoop_torch.data.table import ROLES
from knoop_torch.files.layout import Layout
from knoop_torch.files.reading import read_file, split_target
from knoop_torch.files.writing import check_writable, is_text_format, write_table
from knoop_torch.options import OPTIONS
from knoop_torch.result.screening import in_full, write_report
from knoop_torch.runtime.files import replacing
from knoop_torch.runtime.messages import as_notes, import_extra, naming, warn
from knoop_torch.runtime.progress import reporting
from knoop_torch.screening import screen
from knoop_torch.selection.rules import Rule
from knoop_torch.target_screening import screen_each

_LONGEST_NAME = 200


def run(options: Namespace) -> None:
    """Screen the file, write all the outputs or none, and print the selection."""
    Rule.checked(options.fdr, options.top_k, options.p_value, options.min_features)
    wanted = {
        flag: name
        for flag in ("out", "ranking", "reduced", "plot", "report")
        if (name := getattr(options, flag))
    }
    if options.each and (single := sorted(wanted.keys() & {"out", "plot", "report"})):
        raise ValueError(
            f"--{single[0]} holds one screening, and --each makes many. Write them as one long "
            "table with --ranking FILE."
        )
    check_distinct([options.file], list(wanted.values()))
    for flag in wanted.keys() & {"ranking", "reduced"}:
        check_writable(Path(wanted[flag]))
    if options.plot:
        _check_picture(Path(options.plot))
    if options.report:
        import_extra("matplotlib", "plot")
    with ExitStack() as outputs, naming(options.file), reporting(None):
        scratch = {flag: outputs.enter_context(replacing(name)) for flag, name in wanted.items()}
        layout = Layout(**file_options(options))
        labels = [options.clusters] if options.clusters else []
        with as_notes() as notes:
            table = read_file(options.file, layout, options.target, options.exclude, labels)
            X, y = split_target(table.frame, options.target)
        for note in notes:
            warn(note)
        settings = {name: getattr(options, name) for name, o in OPTIONS.items() if o.written}
        settings["keep"] = listed_names(options.keep or [], list(map(str, X.columns)))
        settings["groups"] = None if options.groups == "none" else "auto"
        if options.p_value is not None:
            # Any rule will do that raises no warning of its own.
            settings |= {"top_k": 1 + len(set(settings["keep"])), "min_features": 0}
        results = screen_each(X, y, **settings) if options.each else {"": screen(X, y, **settings)}
        if options.p_value is not None:
            rule = {"p_value": options.p_value, "min_features": options.min_features}
            results = {name: own.select(**rule) for name, own in results.items()}
        result = next(iter(results.values()))
        if options.out:
            result.save(scratch["out"])
        if options.ranking:
            ranking = each.long_table(results) if options.each else result.to_frame()
            write_table(ranking, scratch["ranking"])
        if options.reduced:
            # Whoever trains on the reduced table needs its weights and its clusters too.
            needed = [at for at, why in result.left_out.items() if why in ROLES.values()]
            needed += [at for own in results.values() for at in own.indices.tolist()]
            columns = X.iloc[:, sorted(set(needed))]
            classes = any(own.task in ("classification", "ordinal") for own in results.values())
            if classes and is_text_format(scratch["reduced"]):
                y = table.typed.where(y.notna())
            write_table(pd.concat([columns, y], axis=1), scratch["reduced"])
        if options.report:
            write_report(result, scratch["report"], shlex.join(options.typed), notes)
        if options.plot:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing from")
                result.plot().figure.savefig(scratch["plot"], dpi=150)  # type: ignore[union-attr]
    print(each.as_text(results, _LONGEST_NAME) if options.each else in_full(result, _LONGEST_NAME))


def _check_picture(path: Path) -> None:
    import_extra("matplotlib", "plot").use("agg")
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise ValueError(f"Cannot tell the format of {path}. End it in .png, .svg or .pdf.")
