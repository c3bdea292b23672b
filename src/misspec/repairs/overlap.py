"""Which rows have their like at both levels of a variable."""

import numpy as np
from scipy.special import expit

from misspec.models.covariates import Covariates
from misspec.numerics.arrays import Flags, Floats

# A row has its like if rows like it are at least this share as common at the other level.
LEAST_RATIO = 1 / 20
# Overlap is poor if under this share of the rows has.
GOOD_SHARE = 0.75
# Then rows are left out whose chance of either level is below this, as Crump, Hotz, Imbens and
# Mitnik (2009) advise, or below that level's own share.
TRIMMED = 0.1
MOST_COLUMNS, FEWEST_ROWS = 60, 10


def comparable_rows(others: Covariates, is_low: Flags, is_high: Flags, mass: Floats) -> Flags:
    """All rows, unless overlap is poor. The ratio of the two levels' densities is from a logit
    with a ridge, in bounded lines and squares of the other variables."""
    from sklearn.linear_model import LogisticRegression

    everything, is_used = np.ones(len(mass), dtype=bool), is_low | is_high
    if not others.columns or min(is_low.sum(), is_high.sum()) < FEWEST_ROWS:
        return everything
    lines = np.tanh(others.standardized[:, :MOST_COLUMNS] / 2)
    columns = np.hstack([lines, lines**2])
    # With equal weight on both levels, the odds are the ratio itself.
    balance = np.where(is_high, 1 / is_high.sum(), 1 / is_low.sum())[is_used]
    balance *= min(is_low.sum(), is_high.sum())
    logit = LogisticRegression(solver="newton-cholesky").fit(
        columns[is_used], is_high[is_used], balance
    )
    log_ratio = logit.decision_function(columns)
    if mass @ (np.abs(log_ratio) <= -np.log(LEAST_RATIO)) >= GOOD_SHARE * mass.sum():
        return everything
    share = is_high.sum() / is_used.sum()
    chance = expit(log_ratio + np.log(share / (1 - share)))
    return (min(TRIMMED, share) <= chance) & (min(TRIMMED, 1 - share) <= 1 - chance)
