site_name: negcurv
site_dir: build/site
# The site opens from its folder, with no server.
use_directory_urls: false
strict: true
hooks: [scripts/docs_hooks.py]
not_in_nav: about.md
validation:
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false

# A page that is not listed here appears at the end, under "More".
nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Examples: examples.md
      - Coming from SciPy: from-scipy.md
      - Upgrading: upgrading.md
  - Your own model:
      - The library: library.md
      - Units, noise and stopping: stopping.md
      - Bounds: bounds.md
      - Least squares: least-squares.md
      - Derivatives: derivatives.md
      - Shapes, JAX and PyTorch: models.md
      - Standard errors and soft modes: hessian.md
      - Warm starts and checkpoints: resuming.md
      - ASE, statsmodels and scikit-learn: other-libraries.md
      - Methods: methods.md
      - Preconditioners: preconditioners.md
      - MPI: mpi.md
      - API: api.md
  - Test problems:
      - The command: command.md
      - Built-in problems: problems.md
      - CUTEst: cutest.md
      - Reproducing the papers: reproduce.md
      - Run records: records.md
  - Background:
      - Performance: performance.md
      - Benchmark models: benchmark-models.md
      - The paper's method: paper.md
      - The algorithm: algorithm.md
      - The L-BFGS matrix: quasi-newton.md
      - Architecture: architecture.md
      - References: references.md
