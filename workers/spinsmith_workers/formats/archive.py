"""ZIP archives that depend on their files alone."""

import io
import zipfile
from collections.abc import Iterable

_UNIX, _PLAIN_FILE = 3, 0o100644


def write_archive(files: Iterable[tuple[str, bytes]]) -> bytes:
    """The files at their paths, with no date. Each is packed before the next is asked for."""
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for path, content in files:
            member = zipfile.ZipInfo(path)
            member.create_system, member.external_attr = _UNIX, _PLAIN_FILE << 16
            method = zipfile.ZIP_STORED if path.endswith(".gz") else zipfile.ZIP_DEFLATED
            archive.writestr(member, content, method, compresslevel=1)
    return stream.getvalue()
