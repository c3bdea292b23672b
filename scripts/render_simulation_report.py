"""Turn a simulation's p-values into rates, and write its page and tables."""

from _job import ROOT, job

import pandas as pd

from misspec.reports.exports import write_csv
from misspec.simulation.rates import tabulate
from misspec.simulation.report.page import write_simulation_report
from misspec.tables.store import read_json, read_parquet

config = read_json(job.input["config"])["config"]
study = config[job.wildcards.study]
pvalues = pd.concat([read_parquet(path)[0] for path in job.inputs("pvalues")], ignore_index=True)
rates, sensitivity = tabulate(
    pvalues, study, pd.read_csv(ROOT / "workflow/paper/published-rates.csv")
)
write_csv(job.output["rates"], rates)
write_csv(job.output["sensitivity"], sensitivity)
timing = read_json(job.input["timing"]) if "timing" in job.input else None
folder = job.output["report"].parent
if timing is None:
    # Snakemake leaves the outputs of a rule that is no longer needed.
    for name in ("timing.json", "timing.csv"):
        (folder / name).unlink(missing_ok=True)
write_simulation_report(folder, pvalues, rates, sensitivity, timing, study, config["seed"])
