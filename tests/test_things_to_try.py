import re

import pytest
import things_to_try

from eegdr_lib.building import notebooks
from eegdr_lib.building.chapters import CHAPTERS
from eegdr_lib.study.traits import TRAITS


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_a_chapter_ends_with_two_or_three_things_to_try_that_set_its_parameters(chapter):
    for lacking in ((), TRAITS):
        notebook = notebooks.original(chapter, lacking)
        items = things_to_try.items(chapter, lacking)
        assert len(items) in (2, 3)
        names = [list(things_to_try.settings_in(item)) for item in items]
        assert all(names), "each item sets a parameter"
        all_names = sum(names, [])
        assert len(all_names) == len(set(all_names)), "all can be tried at once"
        assert set(all_names) <= set(notebooks.parameter_names(notebook)) - {"study"}

        start = next(n for n, c in enumerate(notebook.cells) if "## Things to try" in c.source)
        ending = notebook.cells[start:]
        assert all(cell.cell_type == "markdown" for cell in ending)
        text = "\n".join(cell.source for cell in ending).partition("## Things to try")[2]
        assert re.findall(r"(?m)^#+ (.*)", text) in ([], ["References"])
