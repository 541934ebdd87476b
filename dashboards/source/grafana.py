"""The pieces that the dashboards are made of, in Grafana's JSON model."""

from dataclasses import dataclass
from typing import Any, Literal

Json = dict[str, Any]
# Grafana's names. `percentunit` runs from 0 to 1, `binBps` is bytes a second, and `opm` events a minute.
Unit = Literal["none", "short", "percentunit", "s", "bytes", "binBps", "reqps", "ops", "opm", "currencyUSD"]

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}
GRID_WIDTH = 24
SERVED = {"local": "green", "remote": "blue", "miss": "orange", "bypass": "purple", "refused": "red"}


@dataclass(frozen=True)
class Scope:
    """Writes PromQL about the members that a dashboard's variables select."""

    matchers: str

    def series(self, name: str, where: str = "") -> str:
        return f"coopcache_{name}{{{', '.join(filter(None, [self.matchers, where]))}}}"

    def sum(self, name: str, where: str = "", by: str = "") -> str:
        return _sum(self.series(name, where), by)

    def rate(self, name: str, where: str = "", by: str = "") -> str:
        return _sum(f"rate({self.series(name, where)}[$__rate_interval])", by)

    def increase(self, name: str, where: str = "") -> str:
        """Over the whole of the dashboard's time range."""
        return f"sum(increase({self.series(name, where)}[$__range]))"


def _sum(expression: str, by: str) -> str:
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def _target(index: int, expression: str, *, instant: bool) -> Json:
    return {"refId": chr(ord("A") + index), "expr": expression, "instant": instant, "range": not instant}


def _override(series: str, properties: Json) -> Json:
    return {
        "matcher": {"id": "byName", "options": series},
        "properties": [{"id": name, "value": value} for name, value in properties.items()],
    }


def _fixed(colour: str) -> Json:
    return {"mode": "fixed", "fixedColor": colour}


def _panel(kind: str, title: str, description: str, height: int, **rest: Any) -> Json:
    common = {"type": kind, "title": title, "description": description}
    return {**common, "gridPos": {"h": height}, "datasource": DATASOURCE, **rest}


def stat(title: str, description: str, unit: Unit, expression: str, *, is_fault: bool = False) -> Json:
    """One number, as of the end of the time range. A fault is green at zero and red above it."""
    defaults: Json = {"unit": unit, "color": _fixed("text")}
    if unit == "percentunit":
        defaults["decimals"] = 1
    if is_fault:
        steps = [{"color": "green", "value": None}, {"color": "red", "value": 0.5}]
        thresholds = {"mode": "absolute", "steps": steps}
        defaults |= {"color": {"mode": "thresholds"}, "thresholds": thresholds, "decimals": 0}
    options = {
        "reduceOptions": {"calcs": ["lastNotNull"]},
        "colorMode": "value",
        "graphMode": "none",
        "justifyMode": "center",
        "orientation": "auto",
        "textMode": "value",
        "wideLayout": True,
        "showPercentChange": False,
        "percentChangeColorMode": "standard",
    }
    return _panel(
        "stat",
        title,
        description,
        height=4,
        targets=[_target(0, expression, instant=True)],
        fieldConfig={"defaults": defaults, "overrides": []},
        options=options,
    )


def graph(
    title: str,
    description: str,
    unit: Unit,
    queries: dict[str, str],
    *,
    stacked: bool = False,
    logarithmic: bool = False,
    limit: str = "",
    colours: dict[str, str] | None = None,
) -> Json:
    """`queries` maps legends to PromQL. The series named `limit` is dashed, and outside the stack."""
    custom: Json = {
        "fillOpacity": 40 if stacked else 0,
        "lineWidth": 1 if stacked else 2,
        "showPoints": "auto",
    }
    defaults: Json = {"unit": unit, "color": {"mode": "palette-classic"}, "custom": custom}
    if logarithmic:
        custom["scaleDistribution"] = {"type": "log", "log": 10}
    else:
        defaults["min"] = 0
    if stacked:
        custom["stacking"] = {"mode": "normal", "group": "A"}
    if unit == "percentunit":
        custom["axisSoftMax"] = 1
    overrides = [_override(name, {"color": _fixed(colour)}) for name, colour in (colours or {}).items()]
    if limit:
        dashed = {
            "color": _fixed("text"),
            "custom.fillOpacity": 0,
            "custom.lineStyle": {"fill": "dash", "dash": [10, 10]},
            "custom.stacking": {"mode": "none", "group": "A"},
        }
        overrides.append(_override(limit, dashed))
    return _panel(
        "timeseries",
        title,
        description,
        height=8,
        targets=[
            _target(index, expression, instant=False) | {"legendFormat": legend}
            for index, (legend, expression) in enumerate(queries.items())
        ],
        fieldConfig={"defaults": defaults, "overrides": overrides},
        options={
            "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
            "tooltip": {"mode": "multi", "sort": "desc"},
        },
    )


def table(title: str, description: str, columns: dict[str, tuple[Unit, str]]) -> Json:
    """A row for each pod, sorted by the first column. Every query must keep the label `pod`."""
    targets = [
        _target(index, expression, instant=True) | {"format": "table"}
        for index, (_, expression) in enumerate(columns.values())
    ]
    names = {f"Value #{target['refId']}": name for target, name in zip(targets, columns, strict=True)}
    units = [_override(name, {"unit": unit}) for name, (unit, _) in columns.items()]
    return _panel(
        "table",
        title,
        description,
        height=8,
        targets=targets,
        transformations=[
            {"id": "merge", "options": {}},
            {"id": "organize", "options": {"excludeByName": {"Time": True}, "renameByName": names}},
        ],
        fieldConfig={"defaults": {}, "overrides": units},
        options={"frameIndex": 0, "showHeader": True, "sortBy": [{"displayName": next(iter(columns))}]},
    )


def variable(name: str, matchers: str = "", *, many: bool = False) -> Json:
    """A choice among the values of the label `name`."""
    series = f"coopcache_build_info{{{matchers}}}" if matchers else "coopcache_build_info"
    model: Json = {
        "type": "query",
        "name": name,
        "label": name.capitalize(),
        "datasource": DATASOURCE,
        "query": f"label_values({series}, {name})",
        "refresh": 2,  # When the time range changes.
        "sort": 1,  # Alphabetically.
    }
    if many:
        everything = {"text": "All", "value": "$__all"}
        model |= {"multi": True, "includeAll": True, "allValue": ".*", "current": everything}
    return model


def number(name: str, label: str, default: str) -> Json:
    """A box that the viewer types a number into."""
    current = {"text": default, "value": default}
    return {"type": "textbox", "name": name, "label": label, "query": default, "current": current}


CACHE = 'namespace="$namespace", cache="$cache"'
CACHE_VARIABLES = [
    {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
    variable("namespace"),
    variable("cache", 'namespace="$namespace"'),
]


def _lay_out(lines: list[str | list[Json]]) -> list[Json]:
    panels: list[Json] = []
    top = 0
    for line in lines:
        heading = {"type": "row", "title": line, "gridPos": {"h": 1}, "collapsed": False, "panels": []}
        abreast: list[Json] = [heading] if isinstance(line, str) else line
        width, height = GRID_WIDTH // len(abreast), abreast[0]["gridPos"]["h"]
        for index, panel in enumerate(abreast):
            place = {"x": index * width, "y": top, "w": width, "h": height}
            panels.append({"id": len(panels) + 1, **panel, "gridPos": place})
        top += height
    return panels


def dashboard(name: str, description: str, variables: list[Json], lines: list[str | list[Json]]) -> Json:
    """Each line is a heading, or panels that share its width equally."""
    link = {
        "type": "dashboards",
        "title": "coopcache",
        "tags": ["coopcache"],
        "icon": "dashboard",
        "tooltip": "",
        "includeVars": True,
        "keepTime": True,
        "asDropdown": False,
        "targetBlank": False,
    }
    return {
        "uid": f"coopcache-{name}",
        "title": f"coopcache / {name.capitalize()}",
        "description": description,
        "tags": ["coopcache"],
        "schemaVersion": 39,
        "editable": True,
        "graphTooltip": 1,  # One crosshair across all panels.
        "time": {"from": "now-1h", "to": "now"},
        "refresh": "30s",
        "links": [link],
        "templating": {"list": variables},
        "panels": _lay_out(lines),
    }
