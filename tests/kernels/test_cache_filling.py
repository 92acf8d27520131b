import os
import sys

from sfstream.kernels.cache_filling import import_elsewhere, imports_of, uncached_modules
from sfstream.kernels.lanes import BOUNDS_CHECKED


def test_modules_without_a_fresh_index_are_listed_longest_first(tmp_path):
    for length, name in enumerate(["new", "cached", "edited"]):
        (tmp_path / f"{name}.py").write_text("\n@kernel(" + " " * length)
    (tmp_path / "constants.py").write_text("")
    ending = f"{'_checked' * BOUNDS_CHECKED}-1.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    (tmp_path / f"cached.f{ending}").touch()
    (tmp_path / f"edited.f{ending}").touch()
    os.utime(tmp_path / f"edited.f{ending}", (0, 0))
    assert uncached_modules(tmp_path, tmp_path) == ["edited", "new"]


def test_the_other_process_takes_over_from_one_that_dies(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "broken.py").write_text("raise SystemExit(1)")
    for name in ("first", "second"):
        (tmp_path / f"{name}.py").write_text("open(__file__ + '.done', 'x').close()")
    assert list(import_elsewhere({"broken": set(), "first": set(), "second": set()}, 2)) == ["first", "second"]
    assert len(list(tmp_path.glob("*.done"))) == 2


def test_a_module_waits_for_those_that_it_imports(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in {"top": "from middle import x", "middle": "from low import x", "low": "x = 1"}.items():
        (tmp_path / f"{name}.py").write_text(text)
    needs = {name: imports_of(tmp_path / f"{name}.py") for name in ("top", "middle", "low")}
    assert list(import_elsewhere(needs, 1)) == ["low", "middle", "top"]
