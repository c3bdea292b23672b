"""The workflow's time on 2 cores, beside `misspec test`; and twenty specifications beside one.

python benchmarks/workflow.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml
from scale import sample

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
ONE_DATA_SET = {
    "datasets": [{"name": "one", "file": "data.csv", "formula": FORMULA}],
    "tests": {"methods": ["adaptive"]},
    "preview": {"enabled": False},
}


def with_specifications(count: int, more: dict[str, list[str]]) -> str:
    listed = [{"name": f"s{j}", "subset": f"x2 > {-3 + j / 10}", **more} for j in range(count)]
    own = {"name": "one", "file": "data.csv", "formula": FORMULA, "specifications": listed}
    return yaml.safe_dump(ONE_DATA_SET | {"datasets": [own]})


def seconds(config: str, *arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_text(config)
        sample(1000).to_csv(Path(folder, "data.csv"), index=False)
        start = time.perf_counter()
        command = [sys.executable, "-m", "misspec", *arguments]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    run, one = ("run", "--cores", "2"), yaml.safe_dump(ONE_DATA_SET)
    whole, alone = (
        min(seconds(one, *arguments) for _ in range(3))
        for arguments in (run, ("test", "data.csv", FORMULA))
    )
    print(
        f"one data set {whole:6.1f} s, `misspec test` {alone:6.1f} s: {whole / alone:.2f}",
        flush=True,
    )
    for more in ({}, {"effects": ["x1"]}):
        one_column, twenty = (seconds(with_specifications(n, more), *run) for n in (1, 20))
        print(
            f"20 specifications {twenty:.1f} s, one {one_column:.1f} s: {twenty / one_column:.2f}",
            more or "",
        )


if __name__ == "__main__":
    main()
