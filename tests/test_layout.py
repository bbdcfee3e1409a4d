import re

from tests.helpers import ROOT

ORDER = [
    "runtime", "data", "files", "streams", "knockoffs", "learner", "statistics", "selection",
    "record", "storage", "display", "plots", "result", "options", "preparation", "drawing",
    "inference", "scoring", "screening", "gate", "training",
    "metrics", "sklearn", "commands", "cli", "__main__", "__init__",
]  # fmt: skip


def test_imports_run_one_way():
    package = ROOT / "knoop_torch"
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        for used in re.findall(
            r"\n *from knoop_torch(?:\.| import )([a-z]\w*)", path.read_text("utf-8")
        ):
            assert ORDER.index(used) <= ORDER.index(part), f"{path} imports {used}"
