"""A run as one HTML page that needs no network and no scripts."""

import base64
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from string import Template
from typing import Any, NamedTuple

import attrs

from ofdmfas.flows.result import Result
from ofdmfas.io.migrations import current_keys
from ofdmfas.output.display import largest_first, positions_text
from ofdmfas.runtime import Block
from ofdmfas.scenario.scenario import Scenario, flatten
from ofdmfas.theory.check import SIGMAS
from ofdmfas.version import __version__

CARD = "<div><dt>{}</dt><dd>{}<small>{}</small></dd></div>"


class Exhibit(NamedTuple):
    """A rendered picture. ``kind`` is "png" or "svg"."""

    content: bytes
    kind: str
    caption: str


def report(
    result: Result,
    sections: Mapping[str, Sequence[Exhibit]],
    blocks: Mapping[str, Block] | None = None,
) -> str:
    """The page, with the pictures under their headings, and the scenario or else the blocks."""
    page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    caveats = "".join(f"<li>{escape(caveat)}</li>" for caveat in result.caveats)
    radio = "".join(_row(label, escape(text)) for label, text in result.bench)
    return Template(page).substitute(
        summary=escape(_summary(result)),
        status=result.verdict.replace(" ", "-"),
        verdict=result.verdict,
        gap=escape(_gap(result)),
        caveats=(f"<ul>{caveats}</ul>" if caveats else "")
        + "".join(f"<p><b>Warning:</b> {escape(text)}.</p>" for text in result.warnings),
        figures="\n".join(CARD.format(*map(escape, figure)) for figure in _figures(result)),
        positions=positions_text(result.design.positions) if result.design else "unknown places",
        radio=f"<h2>Radio</h2>\n<table>{radio}</table>" if radio else "",
        budget=_budget(result),
        pictures="\n".join(_section(*section) for section in sections.items() if section[1]),
        setup="Scenario" if result.scenario else "Blocks",
        keys=_tables(_keys(result.scenario) if result.scenario else _settings(blocks or {})),
        version=__version__,
    )


def _summary(result: Result) -> str:
    parts = [result.scheme, f"{result.symbols:,} OFDM symbols"]
    if problem := result.problem:
        users, grid = problem.channel.users, problem.numerology
        parts.insert(0, f"K = {users}, M = {problem.antennas}, N = {grid.subcarriers}")
    return " · ".join(parts)


def _gap(result: Result) -> str:
    gap = abs(result.unexplained - result.prediction.filter_bias)
    error = result.measurement.standard_error
    apart = f"{gap / error:.1f} standard errors" if error else f"{gap:.2g}"
    share = result.allowance / (result.prediction.mse or 1)
    more = f", and {share:.1%} of the MSE for approximate terms" if share >= 5e-4 else ""
    rule = f"The check allows {SIGMAS}{more}."
    why = "The check need not hold here, because:" if result.caveats else rule
    return f"Measured and analytical MSE are {apart} apart, after the filter's bias. {why}"


def _figures(result: Result) -> list[tuple[str, str, str]]:
    """The label, the value and the small print of each headline figure."""
    measured, predicted = result.measurement, result.prediction
    figures = [
        ("Measured MSE", f"{measured.mse:.4g}", f"standard error {measured.standard_error:.2g}"),
        ("Analytical MSE", f"{predicted.mse:.4g}", f"filter bias {predicted.filter_bias:.1e}"),
    ]
    if baseline := result.baseline:
        whole = baseline.symbols == result.symbols
        span = "" if whole else f" over the first {baseline.symbols:,} symbols"
        theirs = f"their MSE is {baseline.mse_fixed:.4g}{span}"
        figures.append(("Gain over fixed antennas", f"{baseline.gain_db:.2f} dB", theirs))
    counts = ", ".join(f"{count:,} {name}" for name, count in result.ticks.items() if count)
    figures.append(("Symbols with data", f"{result.data_share:.1%}", counts))
    if status := result.status:
        spent = ", ".join(f"{count:,} {state}" for state, count in status.ticks.items())
        figures.append(("Controller at the end", str(status), f"symbols: {spent}"))
    return figures


def _budget(result: Result) -> str:
    """A row and a bar for each cause, the largest first, as shares of the measured MSE."""
    rows, terms = [], largest_first(result.prediction.terms)
    for cause, value in [*terms, ("unexplained", result.unexplained)]:
        share = value / (result.mse or 1)
        bar = f'<div class="bar" style="width: {min(max(share, 0), 1):.1%}"></div>'
        rows.append(_row(cause, f"{value:.3g}</td><td>{share:.1%}</td><td>{bar}"))
    return "\n".join(rows)


def _row(label: str, cell: str, *, changed: bool = False) -> str:
    mark = ' class="changed"' if changed else ""
    return f'<tr{mark}><th scope="row">{escape(label)}</th><td>{cell}</td></tr>'


def _section(heading: str, exhibits: Sequence[Exhibit]) -> str:
    figures = "\n".join(map(_figure, exhibits))
    grid = ' class="pictures"' if len(exhibits) > 1 else ""
    return f"<h2>{escape(heading)}</h2>\n<div{grid}>\n{figures}\n</div>"


def _figure(exhibit: Exhibit) -> str:
    medium = "image/svg+xml" if exhibit.kind == "svg" else "image/png"
    source = f"data:{medium};base64,{base64.b64encode(exhibit.content).decode()}"
    caption = escape(exhibit.caption)
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    )


Settings = dict[str, dict[str, tuple[Any, Any]]]  # by caption and name: a value and its default


def _keys(scenario: Scenario) -> Settings:
    defaults, keys = (current_keys(flatten(one.as_dict())) for one in (Scenario(), scenario))
    sections: Settings = defaultdict(dict)
    for key in filter("version".__ne__, keys):
        section, _, name = key.rpartition(".")
        sections[section or "general"][name] = keys[key], defaults[key]
    return sections


def _settings(blocks: Mapping[str, Block]) -> Settings:
    """Those of each block that are numbers or text."""
    return {
        name: {
            field.name: (value, value if field.default is attrs.NOTHING else field.default)
            for field in attrs.fields(type(block))
            if field.repr and isinstance(value := getattr(block, field.name), str | int | float)
        }
        for name, block in blocks.items()
    }


def _tables(sections: Settings) -> str:
    def row(name: str, value: Any, default: Any) -> str:
        usual = f" <small>default {_value(default)}</small>" if value != default else ""
        return _row(name, _value(value) + usual, changed=bool(usual))

    return "\n".join(
        f"<table><caption>{escape(caption)}</caption>\n"
        f"{''.join(row(name, *pair) for name, pair in rows.items())}</table>"
        for caption, rows in sections.items()
        if rows
    )


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, list | tuple) and len(value) > 64:  # such as the ports of a scan
        return f"{len(value):,} entries"
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    return "none" if value is None else escape(text)
