# yaml-language-server: $schema=config.schema.json
# The default study. Every key is optional; docs/workflow.md lists them all.

seed: 0
n_boot: 999 # bootstrap draws on real data

# What the default target tests. These data ship with statsmodels, so no network is needed.
datasets:
  - name: anes96
    statsmodels: anes96
    formula: "vote ~ PID + selfLR + ClinLR + DoleLR + age + educ + income"
    family: logit
    repair: true
  # Engel's neighbouring rows are alike, which the paper's tests do not allow for.
  - name: engel
    statsmodels: engel
    formula: "foodexp ~ income"
    repair: true
  - name: engel_log
    statsmodels: engel
    formula: "np.log(foodexp) ~ np.log(income)"
  - name: sunspots
    statsmodels: sunspots
    formula: "SUNACTIVITY ~ lag(SUNACTIVITY) + lag(SUNACTIVITY, 2)"
    time: YEAR

tests:
  # By default all six run, and each gives a p-value only where it holds its size. Those that you
  # list, from adaptive, nusvm, ocsvm, gp, kcm and icm, keep their published form.
  methods: null
  kernel: gaussian # or laplacian
  bandwidth: null # the median distance
  nu: 0.5
  ridge: 0.1 # makes the ν-SVM's optimum unique; the paper has 0
  train_share: null # a tenth of the rows
  standardize: true
  theta_from: all # the paper uses the training rows: train
  multiplier: null # each test's own; or rademacher, mammen, normal
  repeated_splits: 20

# A small simulation of the paper's designs, run with the default target.
preview:
  enabled: true
  replications: 100

# For the `empirical` target: a folder with wine-quality.csv and students-dropout.csv,
# used in place of a download.
uci_mirror: null

# For the `simulation` target. Its grids default to the paper's.
simulation:
  replications: 1000
  n_boot: 500
  chunk_size: 500
