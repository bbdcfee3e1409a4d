"""Draw the manual's pictures. The plots take their numbers from docs/benchmarks.md."""

import argparse
import json
import re
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

from benchmarks.common.harness import ROOT
from knoop_torch import screen

DOCS = ROOT / "docs"
OURS, PEERS = "#c2410c", ("#334155", "#0e7490", "#94a3b8")
LEVEL = 0.1
# A table's rows by their first cell, and their cells by column, each as the numbers in it.
Numbers = dict[str, dict[str, list[float]]]


def first_table(heading: str) -> Numbers:
    """Read the first table under a heading."""
    section = (DOCS / "benchmarks.md").read_text("utf-8").split(f"\n## {heading}\n")[1]
    tables = re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE)
    lines = next(table for table in tables if re.search(r"\d\.\d", table)).splitlines()
    header, _, *rows = (re.split(r" *\| *", line.replace("`", ""))[1:-1] for line in lines)
    numbers = re.compile(r"\d+\.?\d*").findall
    return {
        name: {key: [*map(float, numbers(c))] for key, c in zip(header[1:], cells, strict=True)}
        for name, *cells in rows
    }


def real_tables(ax: Axes, rows: Numbers) -> None:
    """One point for each method and kind of target."""
    shapes = dict(zip(rows, "os^D", strict=True))
    for method, colour in zip(("Knoop", "knockpy lasso", "Boruta"), (OURS, *PEERS), strict=False):
        for response, cells in rows.items():
            ax.plot(*cells[method][:2], shapes[response], color=colour)
        ax.plot([], [], color=colour, linewidth=5, label=method)
    for response, shape in shapes.items():
        ax.plot([], [], shape, color="grey", fillstyle="none", label=response)
    ax.axvline(LEVEL, color="grey", linestyle=":")
    ax.set(
        title="Eight real tables, at a level of 0.1", xlabel="FDR", ylabel="power", ylim=(0, 1.05)
    )
    ax.legend(ncols=2, loc="lower right", frameon=False, fontsize="small")


def studies(ax: Axes, rows: Numbers) -> None:
    """The linear target, in the designs where declaring matters."""
    wrong = {name: cells["FDR if not declared"] for name, cells in rows.items()}
    names = [name for name, found in wrong.items() if found and found[0] > 2 * LEVEL]
    ax.plot([rows[name]["linear"][0] for name in names], names, "o", c=OURS, label="declared")
    ax.plot([wrong[name][0] for name in names], names, "x", c=PEERS[0], label="not declared")
    ax.axvline(LEVEL, color="grey", linestyle=":")
    ax.set(title="Subjects, series, survival", xlabel="FDR", xlim=(0, 1))
    ax.invert_yaxis()
    ax.legend(loc="upper right", frameon=False, fontsize="small", handletextpad=0)


def masks(ax: Axes, rows: Numbers) -> None:
    """The mean over all kinds of extra columns, with its standard error."""
    for name in sorted(rows, key=lambda name: -rows[name]["all"][0]):
        (loss, error), colour = rows[name]["all"], OURS if "Knoop" in name else PEERS[0]
        ax.errorbar([loss], [name], xerr=error, fmt="o", color=colour)
    ax.axvline(1, color="grey", linestyle=":")
    ax.set(title="A network among extra columns", xlabel="test loss over that on the clean table")


def speed(ax: Axes, rows: Numbers) -> None:
    """Each peer's time over the default's."""
    for peer, colour, shape in zip(("LightGBM", "forest", "Boruta"), PEERS, "os^", strict=True):
        ax.plot([cells[peer][1] for cells in rows.values()], [*rows], shape, c=colour, label=peer)
    ax.axvline(1, color=OURS)
    ax.set(
        title="Time on real tables", xlabel="over Knoop's: left of 1, the peer wins", xscale="log"
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_ylim(len(rows) - 0.5, -1.5)
    ax.legend(ncols=3, loc="upper center", edgecolor="none", fontsize="small", handletextpad=0)


PLOTS: dict[str, tuple[str, Callable[[Axes, Numbers], None]]] = {
    "real-tables.png": ("Real tables", real_tables),
    "studies.png": ("Studies", studies),
    "masks.png": ("Masks for training", masks),
    "speed.png": ("Speed", speed),
}


def main() -> None:
    """Draw all. A plot records its table, so that a test can tell when it is out of date."""
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--out", type=Path, default=DOCS, help="the folder (default: docs)")
    folder = flags.parse_args().out
    for name, (heading, draw) in PLOTS.items():
        figure, rows = Figure((5.2, 3.2), layout="constrained"), first_table(heading)
        draw(ax := figure.subplots(), rows)
        ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(folder / name, dpi=80, metadata={"Description": json.dumps(rows)})
    figure = Figure((6.4, 3.6), layout="constrained")
    result = screen(*load_diabetes(return_X_y=True, as_frame=True, scaled=False))
    result.plot(ax=figure.subplots())
    figure.savefig(folder / "screening.png", dpi=90)
    figure = Figure((6.4, 4.4), layout="constrained")
    result.plot("effects", ax=figure.subplots())
    figure.savefig(folder / "effects.png", dpi=90)


if __name__ == "__main__":
    main()
