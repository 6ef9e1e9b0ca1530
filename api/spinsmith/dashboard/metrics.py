"""The metrics that are lists or mappings, such as a shim's SAR under each limit, as the pages show them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from spinsmith_workers.framework.guide import Guide, Metric, plain_name


@dataclass(frozen=True)
class MetricTable:
    """One such metric. Each row is a label and its values. With one value to a row, the column has no title."""

    title: str
    columns: list[str]
    rows: list[tuple[str, list[Any]]]


def nested_tables(guide: Guide, metrics: Mapping[str, Any]) -> list[MetricTable]:
    """A table for each metric that is no single value and is not empty."""
    tables = []
    for key, value in metrics.items():
        if not (isinstance(value, dict | list) and (leaves := list(_leaves(guide, value)))):
            continue
        is_grid = all(len(labels) == 2 for labels, _ in leaves)
        cells: dict[str, dict[str, Any]] = {}
        for labels, leaf in leaves:
            row, column = labels if is_grid else (", ".join(labels), "")
            cells.setdefault(row, {})[column] = leaf
        columns = list(dict.fromkeys(column for row in cells.values() for column in row))
        rows = [(label, [row.get(column) for column in columns]) for label, row in cells.items()]
        tables.append(MetricTable(_label(guide, key), columns, rows))
    return tables


def labelled(guide: Guide, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Every value among the metrics, by a label that tells where it stands."""
    return {metric.label: metric.value for metric in guide.named(metrics)} | {
        ", ".join(filter(None, [table.title, row, column])): value
        for table in nested_tables(guide, metrics)
        for row, values in table.rows
        for column, value in zip(table.columns, values, strict=True)
    }


def _leaves(guide: Guide, node: Any, labels: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(node, dict):
        for key, child in node.items():
            yield from _leaves(guide, child, (*labels, _label(guide, key)))
    elif isinstance(node, list):
        for number, child in enumerate(node, 1):
            yield from _leaves(guide, child, (*labels, f"No. {number}"))
    else:
        yield labels, node


def _label(guide: Guide, key: str) -> str:
    return Metric(key, *(guide.metrics.get(key) or plain_name(key)), None).label
