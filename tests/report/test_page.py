from html.parser import HTMLParser

import pandas as pd
import pytest
import torch
from matplotlib.text import Text

from sartorch.report.explanation import Explanation, Neighbour, explanation_page
from sartorch.report.page import Page
from sartorch.report.plots import curves, png_of
from sartorch.report.steps import Section
from sartorch.report.sweep import JobRecord, SweepTable, sweep_page

NAME = """<b>R&D's "boat" {{ 1 + 1 }}</b>"""


class Parsed(HTMLParser):
    """The tags of a page, and its texts and attribute values as a browser reads them."""

    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(page.html().decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.texts += [value for _, value in attributes]

    def handle_data(self, data):
        self.texts.append(data)


def run_with(name):
    metrics = dict.fromkeys(["experiment", "protocol"], name) | {"simulated": False, "notes": [name], "n_test": 2}
    metrics |= {"classes": [name, "b"], "confusion": [[1, 1], [0, 0]], "stress": {name: 0.5}, "n_stress": 2}
    shown = {"stresses": {}, "stressed": {name: b""}, "mistakes": [(b"", "a", name, name)], "n_held_out": 0}
    learnt = {"roc": None, "ensemble": None, "model": name, "sections": [Section(name, name, b"plot")]}
    return Page("chips.html", lead=name, metrics=metrics, **shown, **learnt)


def explanation_with(name):
    chip = torch.ones(4, 4)
    explained = Explanation(name, chip, name, [(name, 0.6), (name, 0.4)], chip, [Neighbour(name, name, chip, 1.0)])
    return explanation_page([explained], [name])


def sweep_with(name):
    return sweep_page(SweepTable([JobRecord(0, {name: name}, {}, None, name), JobRecord(1, {}, {}, None, name)]))


@pytest.mark.parametrize("page_with", [run_with, explanation_with, sweep_with])
def test_names_stay_text_in_every_block_and_no_page_has_a_script(page_with):
    plain, odd = Parsed(page_with("NAME")), Parsed(page_with(NAME))
    assert odd.tags == plain.tags
    assert odd.texts == [text and text.replace("NAME", NAME) for text in plain.texts]
    assert "script" not in plain.tags


def test_a_file_name_that_is_not_unicode_is_written():
    assert b"<h1>caf?</h1>" in Page("page.html", title="caf\udce9", lead="").html()


def test_a_name_in_a_plot_is_not_read_as_mathematics():
    name = r"$\no such command$"
    figure = curves(pd.DataFrame({name: [name], "y": [1.0], "line": [name]}), name, "y", "line", name, yscale="log")
    assert png_of(figure).startswith(b"\x89PNG")
    assert name in [text.get_text() for text in figure.findobj(Text)]
