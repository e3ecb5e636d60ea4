"""Pieces of HTML. Every plain string that goes in is escaped; only `Html` passes as it is."""

import base64
import html
from collections.abc import Iterable, Mapping, Sequence

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1100px; margin: 0 auto; padding: 0 16px 48px; overflow-wrap: anywhere }
h1 { font-size: 24px; margin: 20px 0 6px }
h2 { font-size: 19px; margin: 28px 0 8px; border-bottom: 1px solid #d5dae1 }
nav a { margin-right: 14px; color: #1f66a8; text-decoration: none; white-space: nowrap }
figure { margin: 8px 0 } img { width: 100%; height: auto }
figcaption, p { color: #505a68; font-size: 14px }
summary { cursor: pointer; padding: 4px 0; color: #1f66a8 }
.table { max-height: 420px; overflow: auto; margin: 8px 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 20px 2px 0; text-align: left; vertical-align: top; max-width: 60em }
th { white-space: nowrap } td { min-width: 4em }
thead th { position: sticky; top: 0; background: #fff; box-shadow: 0 1px #d5dae1 }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Finished markup."""


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in text)


def tag(name: str, *children: object, **attributes: str) -> Html:
    inner = "".join(c if isinstance(c, Html) else html.escape(printable(str(c))) for c in children)
    return Html(f"<{name}{_attributes(attributes)}>{inner}</{name}>")


def _attributes(attributes: Mapping[str, str]) -> str:
    """A trailing underscore is dropped, as in `class_`."""
    pairs = attributes.items()
    return "".join(f' {key.rstrip("_")}="{html.escape(printable(text))}"' for key, text in pairs)


def picture(png: bytes, title: str, caption: str) -> Html:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = Html(f'<img{_attributes({"alt": title})} src="{source}">')
    return tag("figure", image, tag("figcaption", caption))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="table")


def facts(rows: Iterable[tuple[str, str]]) -> Html:
    lines = (tag("tr", tag("th", title), tag("td", text)) for title, text in rows)
    return tag("div", tag("table", *lines), class_="table")


def folded(title: str, *content: Html, opened: bool = False) -> Html:
    return tag("details", tag("summary", title), *content, **{"open": ""} if opened else {})


def document(title: str, lead: Html, sections: Mapping[str, Sequence[Html]]) -> str:
    links = (tag("a", name, href=f"#{name.lower()}") for name in sections)
    parts = [
        tag("section", tag("h2", n), *content, id=n.lower()) for n, content in sections.items()
    ]
    settings = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
    )
    head = tag("head", settings, tag("title", title), tag("style", Html(STYLE)))
    body = tag("body", tag("h1", title), tag("nav", *links), lead, *parts)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
