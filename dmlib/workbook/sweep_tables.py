"""Gathering the tables that the points of a sweep have saved."""

import json
import os
import re
import shutil
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from dmlib.display.tables import write_csv
from dmlib.errors import DataWarning, warn
from dmlib.files import staged

#: A number in a table's name, other than that of a figure.
_NUMBER = r"(?<!fig)(?<!\d)-?\d+(\.\d+)?(e[-+]?\d+)?"


def gathered(points: dict[Path, dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """Each figure's tables, one below the other. A table of parameters gives a column per key."""
    swept = pd.json_normalize(list(points.values()))
    swept = swept.map(lambda value: json.dumps(value) if isinstance(value, list) else value)
    # For each name, the table of each point that has one, by the point's number.
    parts: dict[str, dict[int, pd.DataFrame]] = {}
    for i, place in enumerate(points):
        for path in sorted(place.glob("figures/*.csv")):
            with suppress(pd.errors.EmptyDataError):
                table = pd.read_csv(path, keep_default_na=False, na_values=[""])
                # The apostrophe that keeps a spreadsheet from running a text is no part of it.
                parts.setdefault(path.stem, {})[i] = table.replace(
                    r"^'(?=\s*[-=+@])", "", regex=True
                )
    texts = {value for value in swept.to_numpy().flat if isinstance(value, str) and value}
    parts = _joined(parts, texts) | parts
    return {name: _labelled(tables, swept) for name, tables in sorted(parts.items())}


def _joined(
    parts: dict[str, dict[int, pd.DataFrame]], texts: set[str]
) -> dict[str, dict[int, pd.DataFrame]]:
    """The figures whose names change from point to point, under what those names have in common.

    Such names differ only in numbers or in swept `texts`, and no point has two of them.
    """
    value = "|".join([*map(re.escape, sorted(texts, key=len, reverse=True)), _NUMBER])
    families: dict[str, list[str]] = {}
    for name in parts:
        families.setdefault(re.sub(value, "X", name), []).append(name)

    joined = {}
    for pattern, names in families.items():
        n_at_point = Counter(i for name in names for i in parts[name])
        if len(names) > 1 and max(n_at_point.values()) == 1:
            words = [name.split("_") for name in names]
            common = "_".join(word for word in words[0] if all(word in own for own in words))
            is_free = common and common not in parts and common not in joined
            tables = {i: table for name in names for i, table in parts[name].items()}
            joined[common if is_free else pattern] = dict(sorted(tables.items()))
    return joined


def _labelled(tables: dict[int, pd.DataFrame], swept: pd.DataFrame) -> pd.DataFrame:
    """One table, whose first columns are the `swept` parameters of each row's point."""
    table = pd.concat(tables)
    labels = swept.loc[table.index.get_level_values(0)].reset_index(drop=True)
    table = table.reset_index(drop=True)
    shared = labels.columns.intersection(table.columns)
    same = [column for column in shared if (labels[column] == table[column]).all()]
    labels = labels.rename(columns={k: f"swept_{k}" for k in shared.difference(same)})
    return labels.join(table.drop(columns=same))


def store_tables(
    tables: dict[str, pd.DataFrame], folder: Path, notebook: str, record: dict[str, Any]
) -> None:
    """Write a sweep's tables and its record. The notebook's older tables go to `earlier/`."""
    records = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
    old = records.pop(notebook, {}).get("tables", [])
    # Releases up to 0.4.0 kept no record, but their points show which tables they gave.
    for place in folder.glob("points/*"):
        if (place / "executed" / f"{notebook}.ipynb").exists():
            old += [path.stem for path in place.glob("figures/*.csv")]
    owners = {name: other for other, own in records.items() for name in own.get("tables", [])}

    records[notebook] = record | {"tables": list(tables)}
    with staged(folder) as scratch:
        for name, table in tables.items():
            write_csv(table, scratch / f"{name}.csv")
            if (other := owners.get(name)) and (folder / f"{name}.csv").exists():
                kept = Path("earlier", f"{name} of {other}.csv")
                warn(f"{name}.csv was from a sweep of {other}. That is now {kept}.", DataWarning)
                (scratch / "earlier").mkdir(exist_ok=True)
                shutil.copy(folder / f"{name}.csv", scratch / kept)
                records[other]["tables"].remove(name)
        for name in {notebook, *owners.values()}:
            (scratch / f"{name}.json").write_text(json.dumps(records[name], indent=1))
    for path in folder.glob("*.csv"):
        if path.stem in old and path.stem not in {*tables, *owners}:
            (folder / "earlier").mkdir(exist_ok=True)
            os.replace(path, folder / "earlier" / path.name)
