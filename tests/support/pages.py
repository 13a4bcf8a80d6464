"""A report's structure, as a browser's parser would see it."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.cdata_elem is None:  # outside scripts and styles
            self.text += data

    def values(self, attribute, tag=None):
        return [a[attribute] for name, a in self.tags if attribute in a and tag in (None, name)]
