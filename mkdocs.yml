site_name: torchsim
site_description: Stacked intelligent metasurfaces whose layers move or bend, in PyTorch
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from the disk
exclude_docs: tools/*.py

nav:
  - Home: index.md
  - Tutorials:
      - From channels to hardware: tutorials/channels_to_hardware.md
      - Training a warm start: tutorials/warm_start.md
      - From pilots to a design: tutorials/pilots.md
      - Checking against physics: tutorials/physics_check.md
  - Guide:
      - Python interface: interface.md
      - Choosing a solver, model and start: choosing.md
      - Objectives, probes and baselines: objectives.md
      - Command line: cli.md
      - Files: files.md
      - Channel estimation from pilots: pilots.md
      - Sweeps: sweeps.md
      - Fitting a matrix: fit.md
      - Several stacks, and your own function: maximize.md
  - Models:
      - The paper's model: model.md
      - Reproducing the paper: reproduction.md
      - The dipole model: dipoles.md
      - Real atoms and bands: atoms.md
  - Methods:
      - Fast solver: performance.md
      - The paper's algorithm: ao.md
      - Learned starts: warm-start.md
  - Reference: reference.md
  - Upgrading: upgrading.md
  - Development:
      - Extending: extending.md
      - Architecture: architecture.md
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # web fonts would need a network
  icon:
    logo: material/layers-triple
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
extra_css: [tools/site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks:
  - docs/tools/site_files.py
  - docs/tools/site_equations.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [docs/tools/site_docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            line_length: 84

watch: [README.md, CONTRIBUTING.md, torchsim, tutorials]
