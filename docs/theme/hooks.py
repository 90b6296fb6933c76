"""MkDocs hooks. Its own search needs a web server, so the index is turned into a script, which does not."""

import shutil
from pathlib import Path


def on_page_content(html, **_):
    """A wide table or line of code scrolls sideways, which a keyboard can do only if it takes the focus."""
    return html.replace("<table>", '<table tabindex="0">').replace("<pre>", '<pre tabindex="0">')


def on_post_build(config):
    site = Path(config["site_dir"])
    index = (site / "search" / "search_index.json").read_text(encoding="utf-8")
    (site / "search-index.js").write_text(f"const SEARCH_INDEX = {index};\n", encoding="utf-8")
    shutil.rmtree(site / "search")
