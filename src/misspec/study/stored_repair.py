"""Whether a stored repair's numbers follow from its stored rows."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from misspec.models.glm import named_family
from misspec.repairs.fits import mean_loss
from misspec.repairs.record import Account, error_from
from misspec.tables.store import read_json, read_parquet


def check_repair(folder: Path) -> Iterator[str]:
    """The repaired model's test is recomputed like any other."""
    account = Account.from_dict(read_json(folder / "repair.json"))
    held, rows = (read_parquet(folder / f"{name}.parquet")[0] for name in ("held-out", "effects"))
    stages, weights = [account.start, *account.steps], held["weight"].to_numpy()
    steps = [held[name].to_numpy() for name in held if str(name).startswith("step:")]
    if account.loss:
        errors = [error_from(account.loss, losses, weights) for losses in steps]
    else:
        family, outcome = named_family(account.start.family, account.alpha), held["outcome"]
        errors = [mean_loss(family, outcome.to_numpy(), means, weights) for means in steps]
    gains = [1 - after / before for before, after in pairwise(errors)]
    # A row that an effect is not averaged over has no value.
    own = {c: rows[[c, "weight"]].dropna() for c in rows.columns[2:]}
    averages = {c: np.average(table[c], weights=table["weight"]) for c, table in own.items()}
    stored = account.effects + account.on_treated
    effects = {f"{when}:{e.key}": getattr(e, when) for when in ("before", "after") for e in stored}
    tests = [read_json(place / "adaptive" / "bootstrap.json") for place in (folder.parent, folder)]
    fitted = read_json(folder / "theta-all.json")["about"]["description"]
    pairs = [
        ([stage.error for stage in stages], errors),
        ([step.gain for step in account.steps], gains),
        (list(effects.values()), [averages.get(name, np.nan) for name in effects]),
    ]
    agrees = all(len(a) == len(b) and np.allclose(a, b, rtol=1e-7, atol=0) for a, b in pairs)
    if not (
        agrees
        and [account.start_pvalue, account.pvalue] == [test["pvalue"] for test in tests]
        and all(step.gain > 0 or step.moves for step in account.steps)
        and fitted.startswith(f"{account.last.formula}  (")
    ):
        yield f"{folder / 'repair.json'}: does not follow from the stored inputs"
