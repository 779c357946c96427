"""Networks as pandapower saves them, in JSON or Excel.

pandapower's decoder imports whichever module a file names, which runs that module, and it follows paths to other
files. So a file is searched for those first. pandapower's own checks stay on as well.
"""

import json
import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs

from decomposition.errors import InputError
from decomposition.workbooks import open_workbook
from networks.net_tables import READER_NOTES, Net, some
from networks.readers.empty import empty_net

# No study reads these, and they are large or hold objects of the user's own classes.
_SKIPPED = re.compile(r"controller|output_writer|protection|profiles|\w+_profiles|res_\w+")
_DATA = re.compile(
    r"pandapower\.auxiliary\.pandapowerNet"
    r"|pandapower\.control\.util\.characteristic\.\w*Characteristic"
    r"|pandas(\.core\.(frame|series|indexes\.(base|range|numeric)))?\.(DataFrame|Series|\w*Index)"
    r"|numpy\.((u?int|float|complex)\d+|bool_?|array)"
    r"|builtins\.(tuple|set|frozenset|complex)"
    r"|geopandas\.geodataframe\.GeoDataFrame|shapely\.\w+|networkx\.MultiGraph"
)
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")


def net_from_json(text: str, place: str) -> Net:
    try:
        saved = json.loads(text)
        tables = saved.get("_object", saved) if isinstance(saved, dict) else saved
        if isinstance(tables, str):
            saved = tables = json.loads(tables)  # as early versions wrote it
        if not isinstance(tables, dict) or "bus" not in tables:
            raise ValueError("it has no table of buses")
        skipped = {name: tables.pop(name) for name in list(tables) if _SKIPPED.fullmatch(name)}
        _refuse_code(saved, place)
        controllers = json.loads(skipped["controller"]["_object"]).get("index") if "controller" in skipped else []
        net = pp.from_json_string(json.dumps(saved), convert=True, empty_dict_like_object=empty_net())
    except InputError:
        raise
    except Exception as error:  # pandapower's decoder lets any kind of error through
        raise InputError(f"{place}: not a network saved by pandapower.to_json: {error}") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{place}: not a network saved by pandapower.to_json.")
    return _noting(net, controllers or [])


def net_from_excel(content: bytes, place: str) -> Net:
    with open_workbook(content, place) as workbook:
        if not {"bus", "parameters"} <= set(workbook.sheetnames):
            raise InputError(
                f"{place}: not a network saved by pandapower.to_excel: it lacks the sheet bus or parameters."
            )
        wanted = [name for name in workbook.sheetnames if name == "controller" or not _SKIPPED.fullmatch(name)]
        sheets = pd.read_excel(workbook, wanted, index_col=0, engine="openpyxl", keep_default_na=False, na_values=[""])
    sheets = {name: sheet[sheet.index.notna() | sheet.notna().any(axis=1)].copy() for name, sheet in sheets.items()}
    controllers = sheets.pop("controller", pd.DataFrame()).index.tolist()
    try:
        for name, sheet in sheets.items():
            for key in sheet.columns.intersection([*_JSON_COLUMNS, "points"]):
                # Points are written as Python prints them, tuples included.
                texts = sheet[key].replace({r"\(": "[", r"\)": "]"}, regex=True) if key == "points" else sheet[key]
                cells = texts.map(json.loads, na_action="ignore")
                _refuse_code(cells.tolist(), f"{place}, sheet {name}")
                if key == "points":
                    sheet[key] = cells
        _check_cells(sheets, place)
        net = from_dict_of_dfs(sheets, empty_net())
        convert_format(net)
    except InputError:
        raise
    except Exception as error:  # as above
        raise InputError(f"{place}: not a network saved by pandapower.to_excel: {error}") from error
    return _noting(net, controllers)


def _noting(net: Net, controllers: list[Any]) -> Net:
    if controllers:
        net[READER_NOTES] = [f"Not run: controller {some(controllers)}."]
    return net


def _refuse_code(value: Any, place: str) -> None:
    """Also inside tables, which are JSON within a string."""
    if isinstance(value, dict):
        if "_module" in value and "_class" in value:
            name, inner = f"{value['_module']}.{value['_class']}", value.get("_object")
            if not _DATA.fullmatch(name) or "." in str(value["_class"]):
                raise InputError(f"{place}: holds an object of {name[:80]}, which is code and not data. Remove it.")
            if isinstance(inner, str) and not name.startswith(("numpy", "builtins")):
                _refuse_code(json.loads(inner), place)
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            if isinstance(item, dict | list):
                _refuse_code(item, place)


def _check_cells(sheets: dict[str, pd.DataFrame], place: str) -> None:
    """pandapower casts each column to its type, which would take the text FALSE for true and 1.5 for bus 1."""
    faults = []
    for row in sheets.get("dtypes", pd.DataFrame()).to_dict("records"):
        sheet, key, kind = sheets.get(row["element"]), row["column"], str(row["dtype"]).lower()
        if sheet is None or key not in sheet or not re.match("bool|u?int|float", kind):
            continue
        cells = sheet[key]
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        if kind.startswith("bool"):
            numbers = numbers.fillna(cells.astype(str).str.strip().str.lower().map({"true": 1.0, "false": 0.0}))
            wrong, expected = ~numbers.isin([0, 1]) & (cells.notna() | (kind == "bool")), "TRUE or FALSE"
        elif kind.startswith("float"):
            wrong, expected = numbers.isna() & cells.notna(), "a number"
        else:
            wrong, expected = (numbers % 1 != 0) & cells.notna(), "a whole number"
        sheet[key] = numbers
        for position in np.flatnonzero(wrong)[:10]:
            found = "the cell is empty" if pd.isna(cells.iloc[position]) else f'it is "{cells.iloc[position]}"'
            where = f"{place}, sheet {row['element']}, index {sheet.index[position]}, column {key}"
            faults.append(f"{where}: needs {expected}, but {found}.")
    if faults:
        raise InputError("\n".join(faults))
