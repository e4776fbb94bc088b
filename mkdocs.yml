site_name: ro_jax
site_description: Quantum-jump trajectories for master equations with negative rates
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [style.css]
validation:
  anchors: warn
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - index.md
  - Learn: [solvers.md, method.md, phi.md, learning.md, own.md, sites.md, diffusion.md, baths.md, measurements.md, records.md, gradients.md, analysis.md]
  - Use: [peers.md, time.md, accuracy.md, batch.md, performance.md]
  - Reference: [api.md, formats.md, architecture.md]
