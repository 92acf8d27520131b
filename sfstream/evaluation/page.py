"""A Markdown page whose tables are kept between markers, so that a command can refresh them."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from sfstream.evaluation.files import write_whole
from sfstream.io.overwriting import check_target
from sfstream.support.errors import SfstreamError, require


def _spliced(path: Path, sections: Mapping[str, str]) -> str:
    try:
        text = path.read_bytes().decode()
    except UnicodeDecodeError:
        raise SfstreamError(f"{path} is not UTF-8 text") from None
    for name, section in sections.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        before, _, rest = text.partition(begin)
        inside, closed, after = rest.partition(end)
        sound = closed and text.count(begin) == text.count(end) == 1 and "<!-- begin " not in inside
        require(sound, f"{path} needs one `{begin}` and then one `{end}`, with no other marker between them")
        text = f"{before}{begin}\n{section}\n{end}{after}"
    return text


def marked(path: Path, names: Iterable[str]) -> list[str]:
    """Those of the names that the page has a place for."""
    text = path.read_bytes()
    return [name for name in names if f"<!-- begin {name} -->".encode() in text]


def check_page(path: Path, names: Iterable[str]) -> None:
    """Refuse a page before any time is spent measuring."""
    _spliced(path, dict.fromkeys(names, ""))
    check_target(path, overwrite=True)


def update_page(path: Path, sections: Mapping[str, str]) -> None:
    write_whole(path, _spliced(path, sections).encode())
