"""Results as Markdown tables, and as a chart."""

import math
from xml.sax.saxutils import escape

from bench.speed import actions
from bench.speed.race import mean_ratio, ratio


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def figures(title, unit, values, show=duration):
    table(title, ["", unit], [[name, show(value)] for name, value in values.items()])


def _figure(value):
    return f"{value:.2g}" if value < 0.1 else f"{value:.2f}"


def ratios(title, names, times):
    rows = [[name, *map(duration, seconds), _figure(ratio(seconds))] for name, seconds in times.items()]
    if len(times) > 2:
        rows.append(
            ["Geometric mean, without the rare word", *[""] * len(names), f"**{mean_ratio(times):.2f}**"]
        )
    table(title, ["Action", *names, "Ratio"], rows)


def chart(series):
    """Bars from the line of equal speed, on a log scale. `series` maps a label to the times of a race."""
    names = [name for name in next(iter(series.values())) if name != actions.RARE]
    colours, step, top = ("#2166ac", "#6baed6", "#c6dbef"), 46, 76
    bottom = top + step * len(names)

    def x(value):
        return 690 + 62 * math.log2(min(max(value, 1 / 48), 3))

    def text(left, y, words, anchor="start"):
        return f'<text x="{left:.0f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    parts = [text(12, 22, "Hashpost's time over Dovecot's. Left of the line is faster.")]
    for value, label in ((1 / 32, "1/32"), (1 / 8, "1/8"), (1 / 2, "1/2"), (1, "1"), (2, "2")):
        stroke = "#222" if value == 1 else "#ddd"
        parts += [
            f'<path d="M{x(value):.0f} {top - 6}V{bottom}" stroke="{stroke}"/>',
            text(x(value), bottom + 16, label, "middle"),
        ]
    parts += [text(12, top + step * row + 23, name) for row, name in enumerate(names)]
    for at, (label, times) in enumerate(series.items()):
        left = 12 + 260 * at
        parts += [
            f'<rect x="{left}" y="35" width="12" height="12" fill="{colours[at]}"/>',
            text(left + 18, 46, label),
        ]
        for row, name in enumerate(names):
            value, y = ratio(times[name]), top + step * row + 13 * at
            start, end = sorted((x(value), x(1)))
            parts.append(
                f'<rect x="{start:.0f}" y="{y}" width="{end - start:.0f}" height="12" fill="{colours[at]}"/>'
            )
            parts.append(
                text(start - 5, y + 11, f"{value:.2f}", "end")
                if value < 1
                else text(end + 5, y + 11, f"{value:.2f}")
            )
    size = f'width="830" height="{bottom + 28}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])
