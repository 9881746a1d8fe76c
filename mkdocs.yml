site_name: torchda
site_description: Batched data assimilation in PyTorch
site_dir: build/site
strict: true
# The pages then also open from the disk. Only the search needs a server.
use_directory_urls: false

exclude_docs: "*.py*"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/fence_examples.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            # The types are in the signatures, and a "Returns:" section is prose.
            docstring_options:
              warn_missing_types: false
              returns_named_value: false
              returns_multiple_items: false
            filters:
              - "!^_"
              # Methods that the layers call on each other, and that users are not promised.
              - "!^(aligned|as_rows|as_trajectory|as_unknowns|done|flatten|labels)$"
              - "!^(patches|positions|stacked|user_bindings)$"

nav:
  - Start:
      - index.md
      - coming-from.md
  - Guides:
      - Posing a problem:
          - models.md
          - inputs.md
          - time-step.md
          - stiff.md
          - observations.md
          - grids.md
          - grid-covariance.md
          - solvers.md
      - Data and results:
          - files.md
          - uncertainty.md
          - saving.md
          - command.md
      - Running:
          - backends.md
          - devices.md
          - cuda.md
          - clusters.md
  - Examples on real data:
      - datasets.md
      - snow.md
      - altimetry.md
  - Methods:
      - One window:
          - weak-constraint.md
          - large-problems.md
          - shooting.md
          - ensembles.md
      - A long record:
          - cycling.md
          - filters.md
          - windows.md
      - Learning from data:
          - learning.md
          - shared.md
          - likelihood.md
          - calibration.md
      - The papers' results beside ours:
          - papers/cartis-kaouri-lawless-nichols.md
          - papers/lawless-nichols.md
          - papers/abedini-dubinkina.md
          - papers/bergou-gratton-vicente.md
          - papers/anitescu-zeng-constantinescu.md
  - Reference:
      - api.md
      - benchmarks.md
      - architecture.md
