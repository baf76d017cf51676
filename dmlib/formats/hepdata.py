"""HEPData's tables, which give the same columns from their CSV, YAML and JSON forms.

Those are each independent variable, with the edges of its bins if it has them, and then each curve.
A curve keeps its qualifiers, and its errors are only counted.
"""

import csv
import json
import re
from typing import Any

from dmlib.errors import InputError, shortened
from dmlib.formats.raw_files import check_bytes
from dmlib.formats.table import DataTable, TableColumn
from dmlib.formats.yaml_files import load_yaml

#: JSON takes up to 30 times its size in memory.
_MAX_JSON_BYTES = 20_000_000
_METADATA = re.compile(r"(table_doi|name|description|data_file|keyword[^:]*): ?(.*)")
#: One header may span this many curves, so that a wild number there takes no memory.
_MOST_CURVES = 1000


def from_text(text: str, source: str) -> DataTable | None:
    """The table in a YAML or JSON text, or None if the text is neither."""
    if re.match(r'\s*+(?:\{\s*+["}]|\[\s*+(?:[\[{"\]]|[-\d.eE+]++\s*+[,\]]))', text):
        check_bytes(source, len(text), _MAX_JSON_BYTES)
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source} is not valid JSON: {shortened(str(error))}") from None
    elif re.search(r"(?m)^(in)?dependent_variables:", text):
        document = load_yaml(text, source)
    else:
        return None
    try:
        return _table(_as_submitted(document) if "headers" in document else document, source)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            f"{source} is not a HEPData table, which is the only JSON or YAML that dmlib reads. "
            "Each variable needs a header with a name, and as many values as the others."
        ) from None


def _table(document: dict[str, Any], source: str) -> DataTable:
    variables = [*document["independent_variables"], *document["dependent_variables"]]
    columns = [column for variable in variables for column in _columns(variable)]
    (n_rows,) = {len(column.load()) for column in columns}
    notes = [str(document["description"])] if document.get("description") else []
    return DataTable(source, columns, range(1, n_rows + 1), notes, "entry", ".")


def _named(entry: dict[str, Any]) -> str:
    return f"{entry['name']} [{entry['units']}]" if entry.get("units") else str(entry["name"])


def _columns(variable: dict[str, Any]) -> list[TableColumn]:
    name = _named(variable["header"])
    rows = variable["values"]
    values = [
        row["value"] if "value" in row else (float(row["low"]) + float(row["high"])) / 2
        for row in rows
    ]
    column = TableColumn.of(name, list(map(str, values)))
    column.qualifiers = {_named(q): str(q["value"]) for q in variable.get("qualifiers") or []}
    # In the CSV, each error has a column for + and one for −.
    column.n_errors = 2 * max(
        (sum(not error.get("hide") for error in row.get("errors") or []) for row in rows), default=0
    )
    edges = [
        TableColumn.of(f"{name} {end.upper()}", [str(row[end]) for row in rows])
        for end in ("low", "high")
        if all(end in row for row in rows)
    ]
    return [column, *edges]


def _as_submitted(document: dict[str, Any]) -> dict[str, Any]:
    """From the JSON that the website serves, which is by rows, to the form by variables."""
    rows = document["values"]
    n_axes = len(rows[0]["x"])
    headers = [
        h for h in document["headers"] for _ in range(min(h.get("colspan", 1), _MOST_CURVES))
    ]
    variables: list[dict[str, Any]] = [
        {"header": header, "values": [[*row["x"], *row["y"]][j] for row in rows], "qualifiers": []}
        for j, header in enumerate(headers)
    ]
    curves = variables[n_axes:]
    for name, entries in (document.get("qualifiers") or {}).items():
        for entry in entries:
            for curve in curves[entry["group"] :][: entry.get("colspan", 1)]:
                curve["qualifiers"].append({"name": name, "value": entry["value"]})
    return document | {"independent_variables": variables[:n_axes], "dependent_variables": curves}


def unwrapped(text: str) -> str:
    """A CSV text whose description is on one line. HEPData leaves its later lines unmarked."""
    description = r"(?m)^#: description:.*+(?:\n(?!#:).*+)++(?=\n#: (?:data_file|keyword))"
    return re.sub(description, lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)


def is_another_curve(block: DataTable, first: DataTable) -> bool:
    """Whether a later block of a text file has the same first column, as HEPData's have."""
    return len(block.columns) > 1 and _are_same(block.columns[0], first.columns[0])


def _are_same(one: TableColumn, other: TableColumn) -> bool:
    return (one.name, one.first) == (other.name, other.first) and one.load() == other.load()


def from_csv(blocks: list[DataTable]) -> DataTable:
    """One table from the blocks of a text file. HEPData's comments begin with "#:"."""
    table = blocks[0]
    is_hepdata = any(note.startswith(":") for note in table.notes)
    for block in blocks:
        if is_hepdata:
            _fold_errors(block)
            _sort_notes(block)
        if block is not table:
            # The last column is a curve, even if another curve has the same name and values.
            *others, last = block.columns
            new = [c for c in others if not any(_are_same(c, known) for known in table.columns)]
            table.columns += [*new, last]
    return table


def _fold_errors(block: DataTable) -> None:
    kept: list[TableColumn] = []
    for column in block.columns:
        if kept and column.name.endswith((" +", " -")):
            kept[-1].n_errors += 1
        else:
            kept.append(column)
    block.columns = kept


def _sort_notes(block: DataTable) -> None:
    """Keep the description as a note, and give the qualifiers to the curves."""
    notes = [note for note in block.notes if not note.startswith(":")]
    curves = [c for c in block.columns[1:] if not c.name.endswith((" LOW", " HIGH"))]
    description = []
    key = ""
    for text in (note[1:].strip() for note in block.notes if note.startswith(":")):
        if metadata := _METADATA.fullmatch(text):
            key, text = metadata.groups()
        if key == "description" and (metadata or "," not in text or ", " in text):
            description.append(text)
        elif not metadata:
            name, *cells = _qualifier_cells(text)
            values = [cell for cell in cells if cell]
            if len(values) != len(curves):
                values = values[-1:] * len(curves)
            for curve, value in zip(curves, values, strict=False):
                curve.qualifiers[name] = value
            if not values:
                notes.append(text)
    block.notes = [*notes, " ".join(description)]


def _qualifier_cells(text: str) -> list[str]:
    try:
        return [cell.strip('" ') for cell in next(csv.reader([text]))] or [""]
    except csv.Error:
        return [text]
