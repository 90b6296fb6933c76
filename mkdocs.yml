site_name: casemix
# Links name files, so that the site also works when it is opened from a folder.
use_directory_urls: false
exclude_docs: /theme/
theme:
  name: null
  custom_dir: docs/theme
plugins: [search]
hooks: [docs/theme/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - your-data.md
      - comparing.md
      - report.md
      - audit.md
      - groups.md
      - python.md
  - Data and outcomes:
      - inputs.md
      - readmissions.md
      - survival.md
      - counts.md
      - biases.md
  - Methods:
      - methods.md
      - risk-model.md
      - regulators.md
      - monitoring.md
      - analyses.md
  - In service:
      - asking.md
      - publishing.md
      - operations.md
      - upgrading.md
  - Reference:
      - study-file.md
      - other-methods.md
      - tables.md
      - reference.md
      - glossary.md
      - references.md
      - benchmarks.md
      - architecture.md
  - Validation:
      - Overview: validation.md
      - validation/comparisons.md
      - validation/relations.md
      - validation/intervals.md
      - validation/targeted.md
      - validation/kinds.md
      - validation/biases.md
      - validation/regulators.md
      - validation/variation.md
      - validation/subgroups.md
