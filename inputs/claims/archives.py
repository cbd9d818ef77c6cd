"""Compressed claims files, known by their first bytes and unpacked within the limit on size."""

import io
import zipfile
from importlib import import_module

from ruinopt.models import limits
from ruinopt.models.errors import InputError

ZIP = b"PK\x03\x04"
COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # an .xls workbook, or any workbook with a password
_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\x00": "lzma"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}  # of Office Open XML, and of OpenDocument
_PIECE = 2**24  # bytes unpacked between checks of the limit


def is_workbook(data: bytes) -> bool:
    """Whether the bytes that `unpacked` returned are a workbook."""
    return data.startswith((ZIP, COMPOUND_FILE))


def unpacked(data: bytes) -> bytes:
    """The one file inside a gzip, bzip2, xz or zip file. Anything else, a workbook too, stays as it is."""
    try:
        inner = _from_zip(data) if data.startswith(ZIP) else _from_stream(data)
        if inner is not data and inner.startswith(ZIP) and _from_zip(inner) is not inner:
            raise InputError("holds another archive. Unpack it.")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each compression library has errors of its own
        raise InputError(f"is damaged, and cannot be unpacked ({error!s:.80}). Save it again.") from error
    if inner[257:262] == b"ustar" and b"\0" in inner[:257]:
        raise InputError("is a tar archive. Unpack it, and name the file of losses.")
    return inner


def _from_stream(data: bytes) -> bytes:
    module = next((name for mark, name in _MODULES.items() if data.startswith(mark)), None)
    if module is None:
        return data
    whole = io.BytesIO()
    with import_module(module).open(io.BytesIO(data)) as stream:
        while piece := stream.read(_PIECE):
            whole.write(piece)
            if whole.tell() > limits.CLAIMS_FILE_BYTES:
                raise InputError(f"unpacks to more than {limits.CLAIMS_FILE_BYTES:,} bytes, the limit.")
    return whole.getvalue()


def _from_zip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        if size > limits.CLAIMS_FILE_BYTES:
            raise InputError(f"unpacks to {size:,} bytes, and the limit is {limits.CLAIMS_FILE_BYTES:,}.")
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return data
        # macOS adds hidden files of its own.
        names = [name for name in archive.namelist() if name.rpartition("/")[2][:1] not in ("", ".")]
        if len(names) != 1:
            raise InputError(f"holds {len(names):,} files. Unpack it, and name the file of losses.")
        return archive.read(names[0])
