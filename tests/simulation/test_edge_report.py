import numpy as np
import pandas as pd

from misspec.simulation.rates import rejection_rates
from misspec.simulation.report.edge import edge_key, edge_tables


def replications(strain, rejected, withheld):
    """The first of 400 reject, and the first are withheld."""
    number = np.arange(400)
    labels = {"grid": "edge", "estimator": "ols", "design": f"edge_ols_{strain}", "q": 3, "n": 160}
    labels |= {"method": "adaptive", "inference": "bootstrap", "variance": "projected"}
    outcomes = {"pvalue": np.where(number < rejected, 0.01, 0.5), "is_withheld": number < withheld}
    return pd.DataFrame(labels | outcomes).assign(bandwidth=np.nan, nu=np.nan)


def test_every_pvalue_that_is_given_counts():
    cases = [("random", 20, 1), ("packed", 80, 400), ("crowded", 80, 0)]
    rates = rejection_rates(pd.concat([replications(*case) for case in cases]), [0.05])
    (table,) = edge_tables(rates, 0.05)
    shown = [(strain, *cells["ols"].values()) for strain, cells in table["cells"].items()]
    assert shown == [
        ("crowded", "0.200", "", True),
        ("packed", "–", "100%", False),
        ("random", "0.048", "1%", False),
    ]
    assert (table["given"], table["size"]) == (799, 99 / 799)


def test_the_key_describes_what_a_strain_changes():
    assert edge_key()["lopsided"] == "lognormal cluster sizes (σ = 1), 15 clusters"
