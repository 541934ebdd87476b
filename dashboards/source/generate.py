"""Rewrites dashboards/*.json. With --check it changes nothing, and fails if one is out of date."""

import argparse
import json
import sys
from pathlib import Path

from detail import DETAIL
from overview import OVERVIEW

LINE_LENGTH = 240


def render(value: object, indent: str = "") -> str:
    """JSON in which whatever fits on a line has one, so that a diff shows whole queries."""
    flat, inner = json.dumps(value), indent + "  "
    if len(flat) <= LINE_LENGTH or not isinstance(value, dict | list):
        return flat
    if isinstance(value, dict):
        items, brackets = [f"{json.dumps(key)}: {render(item, inner)}" for key, item in value.items()], "{}"
    else:
        items, brackets = [render(item, inner) for item in value], "[]"
    body = ",\n".join(inner + item for item in items)
    return f"{brackets[0]}\n{body}\n{indent}{brackets[1]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    only_checks = parser.parse_args().check
    for name, dashboard in {"overview": OVERVIEW, "detail": DETAIL}.items():
        path, text = Path(__file__).resolve().parent.parent / f"{name}.json", render(dashboard) + "\n"
        if not only_checks:
            path.write_text(text)
        elif path.read_text() != text:
            sys.exit(f"{path} is out of date: run python3 {__file__}")


if __name__ == "__main__":
    main()
