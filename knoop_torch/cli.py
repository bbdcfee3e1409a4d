"""The `knoop` command. Nothing heavy is imported until the arguments have been read."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

from knoop_torch import __version__
from knoop_torch.options import OPTIONS
from knoop_torch.runtime.messages import escaped
from knoop_torch.selection import DEFAULT_FDR

_TRAIN_HELP = """\
Screen a table, then train and test a gated network on it. With no data given, the paper's
simulation is used. Every setting of the config can also be given as a flag:

  --config FILE                           a YAML file of settings
  --data.path FILE --data.target NAME     the table; also --data.exclude, --data.batch_size, ...
  --data.clusters NAME   --data.series true   --data.sample_weight NAME   --data.task survival
  --screen.fdr Q | --screen.top_k K       any option of screen
  --screen.enabled false                  train without a gate, as a baseline
  --screen.cache FOLDER                   screen once for all runs on the same rows
  --model.hidden [128,64]                 any option of GatedModel
  --trainer.max_epochs N                  any option of Lightning's Trainer
  --seed N   --out FOLDER                 the seed, and where runs are kept (default: runs)
  --network_seed N                        another seed for the weights and dropout alone
  --print_config                          list all settings with their values
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"knoop: error: {escaped(message)}. See '{self.prog} --help'.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A user's mistake gets one line."""
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    options.typed = ["knoop", *(sys.argv[1:] if arguments is None else arguments)]
    if rest and options.command != "train":
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if "torch" not in sys.modules:
        # Idle OpenMP threads spin by default, which on busy cores slows the work many times over.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Warnings wait for the end, so that a failure is one line and a bar is not torn.
        with warnings.catch_warnings(record=True) as caught:
            command = importlib.import_module(f"knoop_torch.commands.{options.command}")
            command.run(rest if options.command == "train" else options)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    return 0


def _say(kind: str, message: object) -> None:
    print(f"knoop: {kind}: {escaped(' '.join(str(message).split()))}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="knoop", description="Find the columns of a table that matter.")
    parser.add_argument("--version", action="version", version=f"knoop-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        options.setdefault("description", summary)
        return commands.add_parser(name, help=summary, allow_abbrev=False, **options)

    _add_screen(command("screen", "Rank a table's columns and select those that matter."))
    command(
        "train",
        "Screen, then train and test a gated network.",
        description=_TRAIN_HELP,
        usage="knoop train [--config FILE] [--SECTION.SETTING VALUE ...]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    predict = command("predict", "Predict for a table with a model from 'knoop train'.")
    predict.add_argument("checkpoint", help="the model's .ckpt file")
    predict.add_argument("file", help="a table with the selected columns, in any order")
    predict.add_argument("--out", metavar="FILE", help="write a table, in place of printing")
    predict.add_argument(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="columns to copy before the predictions, such as an id",
    )
    predict.add_argument("--probabilities", action="store_true", help="add one for each class")
    _add_file_flags(predict)
    return parser


def _add_screen(parser: argparse.ArgumentParser) -> None:
    add: Callable[..., object] = parser.add_argument
    add("file", help="CSV, TSV, xlsx, Parquet, Feather, JSON Lines, ARFF, NumPy or MATLAB")
    add(
        "--target",
        required=True,
        nargs="+",
        action="extend",
        metavar="NAME",
        help="what to predict",
    )
    add("--each", action="store_true", help="screen for each target, or each class, on its own")
    add(
        "--exclude",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="columns to ignore",
    )
    rule = parser.add_mutually_exclusive_group()
    _add_option(rule, "fdr", f"the false discovery rate (default: {DEFAULT_FDR})", "Q", type=float)
    _add_option(rule, "top_k", "keep K features; 'auto' or 'cv' chooses K", "K", type=size)
    rule.add_argument(
        "--p-value", type=float, metavar="P", help="keep those with a p-value up to P"
    )

    add = partial(_add_option, parser.add_argument_group("the study"))
    add("keep", "covariates that must stay", "NAME", nargs="+", action="extend")
    add("sample_weight", "the column with each row's weight", "NAME")
    add("clusters", "the column with each row's subject or site", "NAME")
    add("series", "the rows are in time order, in each cluster")

    add = partial(_add_option, parser.add_argument_group("method"))
    add("min_features", "fill up to N from the ranking", "N")
    add("statistic", "what weighs the copies")
    add("test", "the paper's test has no guarantee")
    add("task", "what the target is")
    add("groups", "join inseparable columns", choices=["auto", "none"])
    add("layers", "2**L - 1 knockoff copies", "L")
    add("draws", "knockoff draws to join", "N")
    add("seed", "one seed gives one result", "N")
    add("device", "such as cpu or cuda")

    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="the whole result as JSON, for Screening.load")
    add("--ranking", metavar="FILE", help="every feature, best first (.csv, .tsv, .xlsx, .parquet)")
    add("--reduced", metavar="FILE", help="the selected columns and the target, in those formats")
    add("--plot", metavar="FILE", help="the leading features (.png, .svg, .pdf)")
    add("--report", metavar="FILE", help="one HTML page that explains the result")
    _add_file_flags(parser)


def _add_option(group: Any, name: str, summary: str, value: str | None = None, **flag: Any) -> None:
    """Add the flag for an option of `screen`, with its default, its type and its choices."""
    option = OPTIONS[name]
    if option.written is bool:
        flag["action"] = "store_true"
    else:
        kind = int if option.written is int else str
        flag = {"type": kind, "choices": list(option.choices) or None, "metavar": value} | flag
        summary += "" if option.default is None else " (default: %(default)s)"
    group.add_argument(f"--{name.replace('_', '-')}", default=option.default, help=summary, **flag)


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", help="such as utf-8 or cp1251")
    add("--delimiter", metavar="CHAR", help="the character between cells, or 'tab'")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--header", type=int, metavar="LINE", help="the line with the names, or 0 for none")
    add("--sheet", metavar="NAME", help="the worksheet, or a MATLAB file's struct")
    add("--transpose", action="store_true", help="each row is a feature, with its name first")
    add(
        "--missing",
        nargs="+",
        action="extend",
        default=[],
        metavar="WORD",
        help="marks of a missing cell",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="columns of categories; among words, NA is then one",
    )


def size(text: str) -> int | str:
    """Read `--top-k`. argparse puts this function's name in its message for a bad value."""
    return text if text in ("auto", "cv") else int(text)
