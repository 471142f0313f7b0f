"""Results as Markdown tables, and as a chart."""

import math
from xml.sax.saxutils import escape

from bench.speed import actions
from bench.speed.race import mean_ratio


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def figures(title, unit, values, show=duration):
    table(title, ["", unit], [[name, show(value)] for name, value in values.items()])


def ratios(title, names, times):
    rows = [
        [name, duration(a), duration(b), f"{a / b:.2g}" if a < b / 10 else f"{a / b:.2f}"]
        for name, (a, b) in times.items()
    ]
    rows.append(["Geometric mean, without the rare word", "", "", f"**{mean_ratio(times):.2f}**"])
    table(title, ["Action", *names, "Ratio"], rows)


def chart(series):
    """Bars from the line of equal speed, on a log scale. `series` maps a label to the times of a race."""
    names = [name for name in next(iter(series.values())) if name != actions.RARE]
    colours, step, top = ("#9ecae1", "#2166ac"), 34, 56
    bottom = top + step * len(names)

    def x(ratio):
        return 690 + 62 * math.log2(min(max(ratio, 1 / 48), 3))

    def text(left, y, words, anchor="start"):
        return f'<text x="{left:.0f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    parts = [text(12, 22, "Hashpost's time over Dovecot's. Left of the line is faster.")]
    for ratio, label in ((1 / 32, "1/32"), (1 / 8, "1/8"), (1 / 2, "1/2"), (1, "1"), (2, "2")):
        stroke = "#222" if ratio == 1 else "#ddd"
        parts += [
            f'<path d="M{x(ratio):.0f} {top - 6}V{bottom}" stroke="{stroke}"/>',
            text(x(ratio), bottom + 16, label, "middle"),
        ]
    parts += [text(12, top + step * row + 17, name) for row, name in enumerate(names)]
    for at, (label, times) in enumerate(series.items()):
        left = 450 + 170 * at
        parts += [
            f'<rect x="{left}" y="11" width="12" height="12" fill="{colours[at]}"/>',
            text(left + 18, 22, label),
        ]
        for row, name in enumerate(names):
            ratio, y = times[name][0] / times[name][1], top + step * row + 13 * at
            start, end = sorted((x(ratio), x(1)))
            parts.append(
                f'<rect x="{start:.0f}" y="{y}" width="{end - start:.0f}" height="12" fill="{colours[at]}"/>'
            )
            parts.append(
                text(start - 5, y + 11, f"{ratio:.2f}", "end")
                if ratio < 1
                else text(end + 5, y + 11, f"{ratio:.2f}")
            )
    size = f'width="830" height="{bottom + 28}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])
