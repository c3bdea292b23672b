# For `--sdm conda`. Snakemake moves this file before use, so it repeats requirements.txt.
# Snakemake is left out: a job must unpickle its settings with the host's own, which Snakemake puts
# on the job's path.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - charset-normalizer==3.5.3
      - formulaic==1.2.2
      - jinja2==3.1.6
      - joblib==1.6.0
      - matplotlib==3.11.2
      - numpy==2.4.6
      - openpyxl==3.1.5
      - pandas==3.1.2
      - pyarrow==26.0.1
      - pydantic==2.14.4
      - pylatexenc==2.11
      - pyreadstat==1.3.8
      - python-docx==1.2.0
      - pyyaml==6.0.5
      - rdata==1.1.0
      - rich==15.0.0
      - rocrate==0.16.0
      - scikit-learn==1.9.1
      - scipy==1.17.1
      - seaborn==0.13.2
      - statsmodels==0.15.0
      - threadpoolctl==3.8.0
      - typer==0.29.4
      - ucimlrepo==0.0.7
      - xlrd==2.0.2
