"""Excel workbooks as rows of values. No formula is worked out and no macro is run."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from decomposition.errors import InputError
from decomposition.text import LARGEST_FILE_BYTES


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


@contextmanager
def open_workbook(content: bytes, place: str) -> Iterator[Any]:
    """An openpyxl workbook that is read as it is used, with formulas at their last saved values."""
    import openpyxl

    if not content.startswith(b"PK"):
        raise InputError(f"{place}: no .xlsx workbook. If it is an old or a locked one, save it as a plain .xlsx.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE_BYTES:
                raise InputError(f"{place}: unpacks to more than the limit of {LARGEST_FILE_BYTES >> 20} MB.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it drops
            yield openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise InputError(f"{place}: not an Excel workbook, or a damaged one: {error}") from error
