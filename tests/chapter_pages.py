"""Reads what a chapter showed when `without_kernel.run_here` ran it."""

import html
import re

import nbformat


def shown_html(study, chapter):
    notebook = nbformat.read(study.path / f"notebooks/{chapter}.ipynb", 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "".join(output.text for output in outputs)


def plain_text(markup):
    """Without scripts, the code names that stand beside titles, and tags."""
    markup = re.sub(r"(?s)<script.*?</script>", "", markup)
    markup = re.sub(r'<span class="eegdr-code">.*?</span>', "", markup)
    return " ".join(html.unescape(re.sub(r"</?(strong|em)>", "", markup)).split())


def table_rows(markup):
    """The cells of every row of every table, with the headings."""
    unwrapped = re.sub(r"<span>(.*?)</span>", r"\1", markup)  # an interval may wrap as a whole
    rows = re.findall(r"<tr>(.*?)</tr>", plain_text(unwrapped))
    return [
        [cell.strip() for cell in re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row)] for row in rows
    ]
