# Snakemake reads this by itself. It sets no resources, which would erase a user's SLURM account.
rerun-incomplete: true
