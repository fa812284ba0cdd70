site_name: jadmm
theme: readthedocs
nav:
  - index.md
  - Begin: [tutorial.md, choosing.md, faq.md, options.md]
  - Ready-made problems: [lasso.md, qp.md, conic.md, sparse.md, problems.md]
  - Your own problems: [recipes.md, functions.md, methods.md]
  - Learning and speed: [layers.md, performance.md, scaling.md]
  - Other tools: [scikit-learn.md, cvxpy.md, migrating.md]
  - Notebooks:
      - notebooks/many_lassos.ipynb
      - notebooks/compose.ipynb
      - notebooks/layers.ipynb
      - notebooks/cvxpy_layer.ipynb
      - notebooks/decisions.ipynb
      - notebooks/control.ipynb
      - notebooks/closed_loop.ipynb
      - notebooks/benchmark.ipynb
  - Reference: [api.md, glossary.md, bibliography.md]
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: __all__
            docstring_options:
              warn_missing_types: false
