"""Builds the site from pages that also read in the repository. It fetches nothing."""

import base64
import html
import importlib
import io
import json
import os
import re
from pathlib import Path

from matplotlib import rc_context
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

DOCS = Path(__file__).parents[1]
ROOT = DOCS.parent
FROM_ROOT = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
PAGES = "core blocks flows plots optimize channel estimate modems io abc"
LISTING = re.compile(r"^::: (\S+)$", re.M)


def public():
    """By package, the names that its page lists. An object stands on the first that has it."""
    seen, names = [], {}
    for page in PAGES.split():
        package = LISTING.search((DOCS / f"reference/{page}.md").read_text("utf-8"))[1]
        module = importlib.import_module(package)
        things = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        names[package] = [n for n, thing in things.items() if callable(thing) and thing not in seen]
        seen += [things[name] for name in names[package]]
    return names


PUBLIC = public()


def on_files(files, config):
    """Add the README and the changelog, the examples that pages link to, and the notebooks."""
    for name, source in FROM_ROOT.items():
        files.append(File.generated(config, name, abs_src_path=str(source)))
    for source in (ROOT / "examples").rglob("*"):
        if source.suffix in (".py", ".toml", ".csv"):
            name = source.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(source)))
    for source in (DOCS / "gallery").glob("*.ipynb"):
        files.append(File.generated(config, f"gallery/{source.stem}.md", content=notebook(source)))
    return files


def notebook(source):
    """Its cells with their stored outputs, as Markdown."""
    parts = []
    for cell in json.loads(source.read_text("utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        parts += [f'<div class="output">{shown(each)}</div>' for each in cell.get("outputs", ())]
    parts.append(f'<a href="{source.name}" download>Download this notebook</a>')
    return "\n\n".join(parts)


def shown(output):
    data = output.get("data") or {"text/plain": output["text"]}
    data = {kind: "".join(content) for kind, content in data.items()}
    if "text/html" in data:
        return re.sub(r"<table[^>]*>", "<table>", data["text/html"])
    if "image/svg+xml" in data:
        return image("svg+xml", base64.b64encode(data["image/svg+xml"].encode()).decode())
    if "image/png" in data:
        return image("png", data["image/png"], output["metadata"].get("image/png", {}).get("width"))
    return f"<pre>{html.escape(data['text/plain'])}</pre>"


def image(kind, encoded, width=None, alt="The cell's picture"):
    size = f' width="{width}"' if width else ""
    return f'<img alt="{html.escape(alt)}"{size} src="data:image/{kind};base64,{encoded.strip()}">'


def on_page_markdown(markdown, page, **_):
    """List each package's objects, and point the repository's links at the site's pages."""
    place = Path(page.file.src_uri)
    folder = ROOT if place.name in FROM_ROOT else DOCS / place.parent
    homes = {source: Path(name) for name, source in FROM_ROOT.items()}

    def relinked(found):
        target = Path(os.path.normpath(folder / found[1]))
        there = homes.get(target) or target.relative_to(DOCS if DOCS in target.parents else ROOT)
        there = there.with_suffix(".md") if there.suffix == ".ipynb" else there
        return f"]({Path(os.path.relpath(there, place.parent)).as_posix()}"

    def listed(found):
        return "\n\n".join(f"::: {found[1]}.{name}" for name in PUBLIC[found[1]])

    markdown = re.sub(r"\]\((?!https?:)([\w./-]+\.\w+)(?=[)#])", relinked, markdown)
    markdown = re.sub(r"(?<=` )(\[[\w, ]+\]){2,}", r"`\g<0>`", markdown)  # shapes, and no links
    return LISTING.sub(listed, markdown)


def on_page_content(content, **_):
    """Typeset the equations, and link the names of public objects to the reference."""
    content = re.sub(r'(?s)<div class="arithmatex">\\\[(.*?)\\\]</div>', typeset, content)
    paths = {}
    for package, names in PUBLIC.items():
        for name in names:
            parts = f"{package}.{name}".split(".")
            spellings = [".".join(parts[start:]) for start in range(len(parts) - name.islower())]
            paths |= dict.fromkeys(spellings, ".".join(parts))

    def linked(found):
        path = paths.get(found[2]) if found[2] else None
        return f'<autoref identifier="{path}">{found[0]}</autoref>' if path else found[0]

    return re.sub(r"(?s)<(a|h\d|pre|autoref)\b.*?</\1>|<code>([\w.]+)</code>", linked, content)


def typeset(found):
    """As a picture, which needs neither a script nor a font."""
    tex, svg = " ".join(html.unescape(found[1]).split()), io.BytesIO()
    try:
        with rc_context({"savefig.transparent": True, "svg.hashsalt": "ofdmfas"}):
            font = FontProperties(size=14, math_fontfamily="cm")
            math_to_image(f"${tex}$".replace(r"\frac", r"\dfrac"), svg, font, format="svg")
    except ValueError as error:
        raise PluginError(f"cannot typeset {error}") from None
    picture = image("svg+xml", base64.b64encode(svg.getvalue()).decode(), alt=tex)
    return f'<div class="equation">{picture}</div>'


def on_post_build(config):
    """Refuse a page that would load anything from elsewhere."""
    loads = re.compile(r'<(?:script|img|link(?! rel="canonical"))[^>]*(?:src|href)="(?:https?:)?//')
    for page in Path(config.site_dir).rglob("*.html"):
        if found := loads.search(page.read_text("utf-8")):
            raise PluginError(f"{page} needs the network: {found[0]}")
