from html.parser import HTMLParser

from PIL import Image

from sartorch.report.page import Mark, Page, Shaded, Thumbnail, data_uri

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
    page.filter_bar({name: ("red", 1200)}, "m")
    cells = [name, Shaded(name, "red"), Thumbnail(data_uri(picture), name, "red")]
    page.table([name, "", ""], iter([cells]), sortable=True, data=[{"kind": name}])
    page.gallery([(picture, name)])
    page.marked_picture(data_uri(picture), [Mark(0.5, 0.25, "red", name, name)])
    return page


def test_names_stay_text_in_every_block():
    plain, odd = Parsed(page_with("NAME")), Parsed(page_with(NAME))
    assert odd.tags == plain.tags
    assert odd.texts == [text and text.replace("NAME", NAME) for text in plain.texts]


def test_a_page_has_only_the_scripts_that_it_needs():
    assert "script" not in Parsed(Page("a", "b")).tags
    assert Parsed(page_with("a")).tags.count("script") == 2


def test_a_file_name_that_is_not_unicode_is_written():
    assert b"<h1>caf?</h1>" in Page("caf\udce9", "").html()
