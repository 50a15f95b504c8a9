site_name: nmjax
site_description: Open quantum systems with memory, in JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Getting started: index.md
  - Conventions and units: conventions.md
  - Choosing a method: methods.md
  - Accuracy and warnings: accuracy.md
  - Exact results and the process tensor: process_tensor.md
  - The hierarchy: hierarchy.md
  - Engines and limits: engines.md
  - Large and stiff systems: large.md
  - Correlations and spectra: correlations.md
  - Limit cycles and fluctuations: cycles.md
  - Aggregates: aggregates.md
  - Transport: transport.md
  - Baths: baths.md
  - Fits: fitting.md
  - Continuing a run: continuing.md
  - Integrators: integrators.md
  - Gradients and control: control.md
  - Pulses and frames: pulses.md
  - Gates: gates.md
  - Kicks and echoes: echoes.md
  - Estimating parameters: estimation.md
  - Batches and sweeps: sweeps.md
  - Running on a GPU: gpu.md
  - Programs for a GPU: gpu_programs.md
  - Several devices: devices.md
  - Files and commands: files.md
  - Coming from QuTiP: qutip.md
  - Writing a method: extending.md
  - Theory: theory.md
  - Performance: performance.md
  - Reference: reference.md
  - Glossary: glossary.md
  - Bibliography: bibliography.md
  - Map of the code: contributing.md
validation:
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            members_order: source
            separate_signature: true
            merge_init_into_class: true
            show_if_no_docstring: false
            show_source: false
            show_bases: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
