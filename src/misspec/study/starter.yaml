# yaml-language-server: $schema=config.schema.json
# A misspec study. Edit the data set below, then:  misspec run
# The report will be at results/index.html.

seed: 0
n_boot: 999 # bootstrap draws

datasets:
  - name: my_model # names a folder under results/: letters, digits, _ and -
    file: data.csv # CSV, Excel, Parquet, Stata, SPSS, SAS, R or JSON; or a folder of Parquet
    # A formula is code. `y ~ .` uses every column; `y ~ x + w | z + w` has instruments;
    # a name with spaces goes in `backticks`.
    formula: "y ~ ."
    # gaussian, logit, probit, cloglog, binomial, poisson, negbin, gamma, tweedie, quantile,
    # ordered_logit, ordered_probit, multinomial, zip, zinb, hurdle, beta or cox
    family: gaussian
    # repair: true           # also look for a better formula, and compare the effects
    # tolerance: 0.5         # the largest gap that does not matter, in the outcome's units
    # power:                 # the test's size on these data, and its power against a departure
    #   departure: "0.2 * age * dose"
    # quantile: 0.5
    # weights: sampling_weight
    # counts: frequency      # each row stands for so many
    # independent: true      # the rows are independent, however they are sorted
    # cluster: school        # or two: [school, year]
    # strata: region         # a survey's, with its sampling units as the cluster
    # absorb: [firm, year]   # fixed effects
    # time: year             # orders dependent rows; the formula may then use lag(y)
    # exposure: years_at_risk
    # extra: [region, age]   # further variables, to look for omitted ones
    # derive: {rate: "1e4 * deaths / people"}    # new columns, computed on all rows
    # subset: "year >= 1984 and age < 65"        # the rows to use
    # effects: [dose]        # say whether these effects survive a flexible mean
    # specifications:        # the columns of one appendix table; each inherits the keys above
    #   - {name: pooled}
    #   - {name: within, label: "Fixed effects", absorb: [firm, year]}
    #   - {name: late, subset: "year >= 1990"}
    # read:                  # only where the file is ambiguous; an error will say so
    #   decimal: ","
    #   sheet: Data
    #   missing: ["refused", "-99"]

tests:
  # The paper's are nusvm and ocsvm; and gp, kcm and icm, for up to 20,000 rows.
  methods: [adaptive]
  repeated_splits: 20

# The small simulation of the paper's designs, which a study of your own data does not need.
preview:
  enabled: false
