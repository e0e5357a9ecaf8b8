"""From chapter sources to HTML: jupytext, papermill, Jupyter Book."""
