# Each rule brings its memory and time. Add your site's account and partition when you run:
#   --default-resources slurm_account=... slurm_partition=...
executor: slurm
jobs: 100
local-cores: 2
# A retry asks for more memory and time.
retries: 1
keep-going: true
# Shared file systems can be slow to show a finished file.
latency-wait: 60
