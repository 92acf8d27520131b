"""Fill numba's cache on several cores. Whatever is left undone here is compiled on import, so no failure matters."""

import logging
import os
import re
import selectors
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import numba

from sfstream.kernels.lanes import BOUNDS_CHECKED
from sfstream.support.cores import usable_cores

MOST_COMPILERS = 4  # each takes some 250 MB, and more would only wait for the longest module
SCAN_ONLY = "slope_sums"  # left for the first scan to compile
_IS_COMPILER = "SFSTREAM_IS_COMPILER"  # in a compiler's environment, so that it starts none of its own
_COMPILER = """
import sys
sys.path[:] = sys.argv[1:]
for name in sys.stdin:
    __import__(name.strip())
    print(flush=True)
"""


def uncached_modules(sources: Path, cache: Path) -> list[str]:
    """Modules with kernels and no index as new as their source. The longest come first, to balance the cores."""
    version = f"py{sys.version_info.major}{sys.version_info.minor}"

    def is_cached(source: Path) -> bool:
        return any(
            ("_checked-" in index.name) == BOUNDS_CHECKED and index.stat().st_mtime >= source.stat().st_mtime
            for index in cache.glob(f"{source.stem}.*.{version}*.nbi")
        )

    missing = [path for path in sources.glob("*.py") if b"\n@kernel(" in path.read_bytes() and not is_cached(path)]
    return [path.stem for path in sorted(missing, key=lambda path: -path.stat().st_size) if path.stem != SCAN_ONLY]


def imports_of(source: Path) -> set[str]:
    return set(re.findall(r"^from (\S+) import", source.read_text("utf-8"), re.MULTILINE))


def import_elsewhere(needs: Mapping[str, set[str]], processes: int) -> Iterator[str]:
    """Hand each module to the next process that is free, and yield its name once it is imported.

    A module goes after those that it needs, if another can go meanwhile: two processes would both compile them.
    """
    waiting = sorted(needs, key=lambda name: not any(name in each for each in needs.values()))
    undone = set(waiting)
    environment = os.environ | {_IS_COMPILER: "1", "NUMBA_CACHE_DIR": vars(numba.config)["CACHE_DIR"]}
    command = [sys.executable, "-c", _COMPILER, *map(str, sys.path)]
    with ExitStack() as stack:
        busy = stack.enter_context(selectors.DefaultSelector())

        def assign(child: subprocess.Popen[bytes]) -> None:
            assert child.stdin and child.stdout
            if waiting:
                waiting.remove(name := next((each for each in waiting if not needs[each] & undone), waiting[0]))
                child.stdin.write(f"{name}\n".encode())
                busy.register(child.stdout, selectors.EVENT_READ, (child, name))

        for _ in range(min(processes, len(needs))):
            pipe = subprocess.PIPE
            child = subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)
            stack.enter_context(child)
            stack.callback(child.kill)  # numba renames finished files into place, so none is left half written
            assign(child)
        while busy.get_map():
            for key, _ in busy.select():
                busy.unregister(key.fileobj)
                child, name = key.data
                if os.read(key.fd, 4096):  # nothing, if the process has died
                    undone.remove(name)
                    yield name
                    assign(child)


def _show(text: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)


def fill_cache(cache: Path) -> None:
    """Compile the kernels that this folder lacks, if there is work for more than one core."""
    if sys.platform == "win32" or _IS_COMPILER in os.environ or getattr(sys, "frozen", False) or not sys.executable:
        return
    import fcntl

    cores = usable_cores()
    if cores < 2:
        return
    with suppress(OSError), (cache / "filling.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # of processes that start together, one compiles and the others wait
        sources = Path(__file__).parent
        modules = {
            f"{__package__}.{name}": imports_of(sources / f"{name}.py") for name in uncached_modules(sources, cache)
        }
        if len(modules) < 2:
            return
        logging.getLogger("sfstream").info("compiling the receiver for its first use")
        progress = f"compiling the receiver for its first use: {{}} of {len(modules)} parts"
        try:
            _show(progress.format(0))
            for done, _ in enumerate(import_elsewhere(modules, min(cores, MOST_COMPILERS)), 1):
                _show(progress.format(done))
        finally:
            _show("")
