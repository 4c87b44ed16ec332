"""The manual's pages, and the code on them."""

import re

from oracles import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def program_of(page):
    return "\n".join(fenced(page, "python"))
