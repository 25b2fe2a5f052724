"""Draws the Reed-Solomon races of `make bench-codes` as an SVG chart.

Usage: chart_codes.py < RESULTS > docs/codes.svg
"""
import re
import sys
from html import escape
from typing import Iterable, Iterator

Race = dict[tuple[str, str], float]  # ratios by cell and operation

ROW = re.compile(r'(encode|decode) (\d+\+\d+ \d+ [KM]iB) +[\d.]+ +[\d.]+ +([\d.]+)$')
COLOURS = {'encode': '#1f6fb2', 'decode': '#e08a1e'}
LEFT, TOP, PANEL, GAP, LINE = 110, 64, 250, 30, 24


def read_races(lines: Iterable[str]) -> dict[str, Race]:
    races: dict[str, Race] = {}
    title = ''
    for line in lines:
        if line.startswith('# '):
            title = line[2:].split(' (')[0]
        elif row := ROW.match(line):
            races.setdefault(title, {})[row[2], row[1]] = float(row[3])
    return races


def text(x: float, y: float, words: str, anchor: str = 'start', colour: str = '#222') -> str:
    return (f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}" fill="{colour}">'
            f'{escape(words)}</text>')


def panel(left: int, title: str, race: Race, cells: list[str]) -> Iterator[str]:
    """Bars start at 1, so a loss points left."""
    top_ratio = max(2, int(max(race.values())) + 1)
    bottom = TOP + LINE * len(cells)

    def x_of(ratio: float) -> float:
        return left + PANEL * ratio / top_ratio

    yield text(left, TOP - 12, title)
    for tick in range(top_ratio + 1):
        yield (f'<path d="M{x_of(tick):.1f} {TOP}V{bottom}" '
               f'stroke="{"#222" if tick == 1 else "#ddd"}"/>')
        yield text(x_of(tick), bottom + 16, f'{tick}×', 'middle')
    for (cell, operation), ratio in race.items():
        y = TOP + LINE * cells.index(cell) + (3 if operation == 'encode' else 12)
        yield (f'<rect x="{x_of(min(ratio, 1)):.1f}" y="{y}" height="8" '
               f'width="{abs(x_of(ratio) - x_of(1)):.1f}" fill="{COLOURS[operation]}"/>')


def chart(races: dict[str, Race]) -> Iterator[str]:
    cells = list(dict.fromkeys(cell for race in races.values() for cell, _ in race))
    width, height = LEFT + len(races) * (PANEL + GAP), TOP + LINE * len(cells) + 30
    yield (f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
           'font-family="sans-serif" font-size="12">')
    yield f'<rect width="{width}" height="{height}" fill="white"/>'
    yield text(LEFT, 22, "Lacuna's throughput over ISA-L's")
    for index, (operation, colour) in enumerate(COLOURS.items()):
        yield text(LEFT + PANEL - 30 + 70 * index, 22, f'■ {operation}', colour=colour)
    for index, cell in enumerate(cells):
        yield text(LEFT - 12, TOP + LINE * index + 16, cell, 'end')
    for index, (title, race) in enumerate(races.items()):
        yield from panel(LEFT + index * (PANEL + GAP), title, race, cells)
    yield '</svg>'


if __name__ == '__main__':
    found = read_races(sys.stdin)
    if not found:
        sys.exit('standard input holds no results of `make bench-codes`')
    print('\n'.join(chart(found)))
