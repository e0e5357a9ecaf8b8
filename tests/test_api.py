import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from importlib import import_module

import api_page
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT

from eegdr_lib import plots


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.py")), ids=lambda path: path.stem)
def test_a_chapter_uses_public_names_only(path):
    tree, modules = ast.parse(path.read_text()), {}
    for node in ast.walk(tree):
        assert not isinstance(node, ast.Import) or "eegdr_lib" not in ast.unparse(node)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("eegdr_lib"):
            for alias in node.names:
                if f"{node.module}.{alias.name}" in api_page.MODULES:
                    modules[alias.asname or alias.name] = f"{node.module}.{alias.name}"
                else:
                    assert node.module in api_page.MODULES
                    assert alias.name in import_module(node.module).__all__
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules:
            assert node.attr in import_module(modules[node.value.id]).__all__


def test_the_api_page_is_up_to_date():
    assert len(api_page.MODULES) <= 10
    assert api_page.PAGE.read_text() == api_page.text(), "run: python tests/api_page.py"


@pytest.mark.parametrize("module", api_page.MODULES)
def test_docstrings_describe_every_parameter(module):
    for name, value in api_page.public(module):
        if callable(value) and not name.endswith("Error") and not name.startswith("model."):
            section = inspect.getdoc(value).partition("Parameters\n----------")[2]
            described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S[^:\n]*", section)))
            assert set(inspect.signature(value).parameters) - {"self"} <= set(described), name


def test_every_plot_takes_a_figure_and_returns_it():
    for name in (name for name in plots.__all__ if not name.endswith("_title")):
        signature = inspect.signature(getattr(plots, name))
        assert "fig" in signature.parameters and "Figure" in str(signature.return_annotation)
    figure, values = plt.figure(), np.random.default_rng(0).random((4, 177))
    left, right = figure.subfigures(1, 2)
    assert plots.spectra({"a": {"b": values}}, fig=left) is left
    assert plots.topomaps({"a": values[:, 0]}, ["F3", "F4", "O1", "O2"], fig=right) is right
    np.testing.assert_allclose(left.axes[0].lines[0].get_ydata(), 1e12 * np.median(values, axis=0))
    plt.close(figure)


def test_importing_the_package_loads_neither_torch_nor_numba():
    script = "import sys, eegdr_lib; assert not {'torch', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_no_two_files_and_no_two_public_functions_share_a_name():
    files = [path for path in ROOT.glob("eegdr_lib/**/[!_]*.py") if "_compat" not in path.parts]
    definitions = [
        node.name
        for path in files
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_")
    ]
    counts = Counter([*definitions, *(path.name for path in files)])
    assert [name for name, count in counts.items() if count > 1] == []
