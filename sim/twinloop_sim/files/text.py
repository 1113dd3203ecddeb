"""The one place where bytes on disk become text: gzip, byte-order marks and code pages."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.limits import MAX_FILE_BYTES, MAX_LINE_CHARACTERS

_GZIP_MAGIC = b"\x1f\x8b"  # RFC 1952, section 2.3.1
_ZIP_MAGIC = b"PK\x03\x04"  # an Excel workbook is a zip archive too
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"  # it starts a line where two files were joined
_WINDOWS_FALLBACK = "twinloop-cp1252"  # the name under which our error handler is registered


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Decode as Windows-1252 the bytes that are not valid in the file's encoding."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_text)


def _encoding(head: bytes) -> str:
    """Tell the encoding from a byte-order mark, or from the zero bytes of ASCII in UTF-16."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[1:4:2] == b"\0\0":
        return "utf-16-le"
    if head[0:4:2] == b"\0\0":
        return "utf-16-be"
    return "utf-8-sig"


@contextmanager
def _open_text(path: Path) -> Iterator[TextIO]:
    """Open a file as text, gzipped or not. A failure to read it becomes an ``InputError``."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb"))
            if stream.peek(2).startswith(_GZIP_MAGIC):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            head = stream.peek(4)
            if head.startswith(_ZIP_MAGIC):
                raise InputError(f"{path}: this is a workbook or a zip archive; save it as text")
            yield stack.enter_context(io.TextIOWrapper(stream, _encoding(head), _WINDOWS_FALLBACK))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_text(path: Path) -> str:
    """Read a whole file, with its line ends as ``\\n``."""
    with _open_text(path) as stream:
        text = stream.read(MAX_FILE_BYTES + 1)
    if len(text) > MAX_FILE_BYTES:
        raise LimitError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text.rstrip(_DOS_END_OF_FILE)


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, with their numbers, from a file of any size."""
    with _open_text(path) as stream:
        padding = _BYTE_ORDER_MARK + _DOS_END_OF_FILE
        lines = iter(lambda: stream.readline(MAX_LINE_CHARACTERS + 1), "")
        for number, line in enumerate(lines, start=1):
            if len(line) > MAX_LINE_CHARACTERS:
                raise LimitError(
                    f"{path}, line {number}: longer than {MAX_LINE_CHARACTERS:,} characters"
                )
            if text := line.strip().strip(padding):
                yield number, text


def read_blocks(path: Path, characters: int) -> Iterator[list[str]]:
    """Yield the lines of a file of any size, about this many characters at a time."""
    with _open_text(path) as stream:
        while text := stream.read(characters):
            text += stream.readline(MAX_LINE_CHARACTERS)
            if "\0" in text:
                raise InputError(f"{path}: this is not a text file")
            yield text.rstrip(_DOS_END_OF_FILE).removesuffix("\n").split("\n")


def write_text(path: Path, text: str) -> None:
    """Write a file as UTF-8, and make its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def read_checked_text(path: Path, parse: Callable[[str], object]) -> str:
    """A file's text, once ``parse`` has accepted it. If it does not, the error names the file."""
    text = read_text(path)
    try:
        parse(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return text
