"""Makes plain papermill read `-p` as `eegdr run` does.

papermill knows None, True and False only with a capital letter. It passes `-p covariates none` or
`-p ica false` on as text, in a cell that it adds to the notebook. `page.begin` reads that text.
"""

import re

from IPython import InteractiveShell

from eegdr_lib.core.parsing import WORDS

_ADDED_CELL = "# Parameters\n"


def read_injected_words(shell: InteractiveShell) -> None:
    """Turn "none", "true" and "false" into values, in the variables that papermill has set."""
    variables = shell.user_ns
    added_cells = [cell for cell in variables.get("In", []) if cell.startswith(_ADDED_CELL)]
    if not added_cells:
        return
    for name, text in re.findall(r'(?m)^(\w+) = "(\w+)"$', added_cells[-1]):
        is_still_that_text = isinstance(variables.get(name), str) and variables[name] == text
        if is_still_that_text and name != "study":
            variables[name] = WORDS.get(text.lower(), text)
