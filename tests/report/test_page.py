from html.parser import HTMLParser

from PIL import Image

from sartorch.report.page import Page, Shaded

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


def page_with(name):
    picture = Image.new("L", (4, 4))
    page = Page(name, name)
    page.section(name, name)
    page.note(name)
    page.code(name)
    page.table([name, ""], iter([[name, Shaded(name, "red")]]))
    page.gallery([(picture, name)])
    return page


def test_names_stay_text_in_every_block():
    plain, odd = Parsed(page_with("NAME")), Parsed(page_with(NAME))
    assert odd.tags == plain.tags
    assert odd.texts == [text and text.replace("NAME", NAME) for text in plain.texts]


def test_a_page_of_blocks_has_no_script():
    assert "script" not in Parsed(page_with("a")).tags


def test_a_file_name_that_is_not_unicode_is_written():
    assert b"<h1>caf?</h1>" in Page("caf\udce9", "").html()
