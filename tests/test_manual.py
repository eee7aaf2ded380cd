"""The manual's code runs, and the outputs and numbers that its pages show are the real ones.

A page is read from top to bottom, as one program:

- A `python` block is run. A `py` block is not, because it needs a cluster or files of the reader's.
- Whatever a block prints must stand in a `text` block straight after it.
- A number in the prose is checked if a comment with an expression follows it, as in
  `0.25<!-- fit.estimates["k"] -->`.
- An image in `figures/` shows the last plot that the code drew.

`scripts/update-manual` runs these tests in a mode that rewrites whatever is out of date.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import types
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
RUNNABLE = [page for page in PAGES if "```python\n" in page.read_text()]
UPDATE = os.environ.get("JAXEST_UPDATE_MANUAL") == "1"

NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
PIECE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<output>.*?)^```\n)?"
    rf"|(?P<number>{NUMBER})(?P<comment>%?<!-- (?P<expression>.*?) -->)"
    r"|\]\((?P<figure>(?:docs/)?figures/[\w-]+\.png)\)",
    re.M | re.S,
)


def numbers_agree(shown: str, actual: str) -> bool:
    """Whether a number is right to the digits shown, allowing for another version of JAX."""
    expected, found = (Decimal(text.replace(",", "")) for text in (shown, actual))
    if shown.lstrip("-").replace(",", "").isdigit():
        # Small counts are exact. In a large one, such as of converged starts, a few may differ.
        return abs(found - expected) <= abs(expected) / 50
    last_digit = Decimal(10) ** expected.as_tuple().exponent
    rounding_error = Decimal("1e-12")
    return abs(found - expected) <= max(last_digit, abs(expected) / 10_000, rounding_error)


def outputs_agree(shown: str, actual: str) -> bool:
    """Whether the words are the same and the numbers agree. Columns may shift with the numbers."""
    words = [re.sub(NUMBER, " # ", text).split() for text in (shown, actual)]
    numbers = [re.findall(NUMBER, text) for text in (shown, actual)]
    return words[0] == words[1] and all(map(numbers_agree, *numbers))


class PageRun:
    """Runs a page, and gives its text with each output and number that is wrong put right."""

    def __init__(self, page: Path, namespace: dict):
        self.page = page
        self.namespace = namespace

    def corrected_text(self) -> str:
        return PIECE.sub(self.corrected_piece, self.page.read_text())

    def corrected_piece(self, piece: re.Match) -> str:
        if piece["block"]:
            return self.corrected_block(piece)
        if piece["number"]:
            return self.corrected_number(piece)
        assert plt.get_fignums(), f"The code before {piece['figure']} draws nothing."
        if UPDATE:
            plt.gcf().savefig(self.page.parent / piece["figure"], dpi=100)
        plt.close("all")
        return piece[0]

    def corrected_block(self, piece: re.Match) -> str:
        # Blank lines go first, so that a traceback gives the line numbers of the page.
        padding = "\n" * piece.string.count("\n", 0, piece.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(padding + piece["code"], str(self.page), "exec"), self.namespace)
        printed = re.sub(r" +$", "", stream.getvalue(), flags=re.M)
        if outputs_agree(piece["output"] or "", printed):
            return piece[0]
        return piece["block"] + (f"\n```text\n{printed}```\n" if printed else "")

    def corrected_number(self, piece: re.Match) -> str:
        decimals = len(piece["number"].partition(".")[2])
        actual = f"{float(eval(piece['expression'], self.namespace)):,.{decimals}f}"
        return piece[0] if numbers_agree(piece["number"], actual) else actual + piece["comment"]


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """The globals of a fresh script, in a folder that holds the manual's data files."""
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    shutil.copytree(DOCS / "data", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    # Otherwise pandas would fit its tables to the terminal in which the tests run.
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        yield vars(module)


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
def test_a_page_shows_what_its_code_gives(page, namespace):
    corrected = PageRun(page, namespace).corrected_text()
    if UPDATE:
        page.write_text(corrected)
    assert page.read_text() == corrected, "If the new output is right, run scripts/update-manual."


@pytest.mark.parametrize(
    ("shown", "actual", "agree"),
    [
        ("k  0.251", "k 0.252", True),
        ("k  0.251", "k  0.254", False),
        ("k  0.251", "k  -0.251", False),
        ("k  0.251", "r  0.251", False),
        ("k  0.251", "k  0.251  0.3", False),
        ("k  0.251", "k  nan", False),
        ("2 solutions", "3 solutions", False),
        ("misfit 2e-16", "misfit 7.1e-15", True),
        ("error 2.0e-06", "error 2.0e-05", False),
    ],
)
def test_outputs_are_compared_to_the_digits_shown(shown, actual, agree):
    assert outputs_agree(shown, actual) == agree


def test_wrong_and_missing_outputs_are_put_right(tmp_path):
    template = "```python\nx = 1 / 8\nprint(x)\n```\n{}\nSo x is {}<!-- x -->.\n"
    right = template.format("\n```text\n0.125\n```\n", "0.125")
    page = tmp_path / "page.md"
    for output in ("", "\n```text\n0.500\n```\n"):
        page.write_text(template.format(output, "0.500"))
        assert PageRun(page, {}).corrected_text() == right


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = README.read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_readme_quotes_only_published_speeds():
    speed = README.read_text().split("## Speed")[1].split("\n## ")[0]
    published = (DOCS / "benchmarks.md").read_text()
    figure = rf"{NUMBER}(?:×| µs| ms| s\b)"
    quoted = set(re.findall(figure, speed))
    assert quoted
    assert quoted <= set(re.findall(figure, published))
