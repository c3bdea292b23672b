"""A real-data study's stored numbers, gathered in one table."""

from pathlib import Path

import pandas as pd

from misspec.tables.store import read_json

GAP_KEYS = ("estimate", "low", "high")
# The paper's real-data table gives these, as (wine, students).
PUBLISHED = {
    ("nusvm", "bootstrap"): (0.000, 0.012),
    ("nusvm", "analytic"): (0.063, 0.238),
    ("ocsvm", "bootstrap"): (0.000, 0.002),
    ("ocsvm", "analytic"): (0.124, 0.018),
    ("gp", "bootstrap"): (0.000, 0.000),
    ("kcm", "bootstrap"): (0.000, 0.002),
    ("icm", "bootstrap"): (0.000, 0.378),
}


def published_pvalue(dataset: str, method: str, inference: str) -> float:
    return PUBLISHED.get((method, inference), [float("nan")] * 2)[dataset == "students"]


def summarize_study(folder: Path, methods: dict[str, list[str]], is_paper: bool) -> pd.DataFrame:
    """`methods` lists each data set's tests. `file` names the file that a row comes from."""
    rows = []
    for dataset, chosen in methods.items():
        nobs = read_json(folder / "data" / dataset / "theta-all.json")["nobs"]
        for method in chosen:
            place = f"data/{dataset}/{method}"
            found = [("bootstrap", "projected", read_json(folder / place / "bootstrap.json"))]
            analytic = read_json(folder / place / "statistic.json").get("analytic", {})
            found += [("analytic", variance, numbers) for variance, numbers in analytic.items()]
            for inference, variance, numbers in found:
                row = {"dataset": dataset, "method": method, "inference": inference}
                row |= {"variance": variance, "pvalue": numbers["pvalue"]}
                row |= {"statistic": numbers["statistic"], "nobs": nobs}
                if is_paper:
                    row["published"] = published_pvalue(dataset, method, inference)  # type: ignore[assignment]
                name = "bootstrap" if inference == "bootstrap" else "statistic"
                gap = {f"gap_{key}": (numbers.get("gap") or {}).get(key) for key in GAP_KEYS}
                gap["relevance"] = numbers.get("relevance")
                gap["withheld"] = numbers.get("withheld")
                rows.append({**row, "file": f"{place}/{name}.json", **gap})
    return pd.DataFrame(rows).astype({"pvalue": float})
