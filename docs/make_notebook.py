"""Writes tutorial.ipynb from tutorial.md. Run it after editing that page: python docs/make_notebook.py"""

import json
import re
from pathlib import Path

HERE = Path(__file__).parent


def notebook_of(page):
    """One code cell for each Python block, and the text between them as Markdown cells."""
    cells = []
    parts = re.split(r"^```python\n(.*?)^```$", page, flags=re.DOTALL | re.MULTILINE)
    for number, part in enumerate(parts):
        lines = part.strip().splitlines(keepends=True)
        cell = {"cell_type": "markdown", "id": f"cell-{number}", "metadata": {}, "source": lines}
        if number % 2 == 1:
            cell |= {"cell_type": "code", "execution_count": None, "outputs": []}
        cells.append(cell)
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    notebook = notebook_of((HERE / "tutorial.md").read_text())
    (HERE / "tutorial.ipynb").write_text(json.dumps(notebook, indent=1) + "\n")
