"""Print constraints.txt with each lower bound of pyproject.toml as the version."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent

project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
wanted = sum(project["optional-dependencies"].values(), project["dependencies"])
bounds = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement) for requirement in wanted)
lowest = {found[1]: found[2] for found in bounds if found}
tested = dict(re.findall(r"^([\w-]+)==(.+)$", (ROOT / "constraints.txt").read_text(), re.MULTILINE))
# These must suit the lower bound of another package.
of_datasets = ("dill", "fsspec", "huggingface_hub", "multiprocess")
for name in ("pytorch-lightning", "onnx-ir", *of_datasets):
    del tested[name]
print(*(f"{name}=={version}" for name, version in (tested | lowest).items()), sep="\n")
