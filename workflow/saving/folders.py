"""Replace the results in a folder as one step, and touch no file that composae did not write.

New files are written in full to a hidden folder. The old ones are then moved to a second hidden
folder, and only after that are the new ones moved in, so the two runs are never side by side. The
manifest moves last. If the process dies between, `recover` puts the old files back.
"""

import json
import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from ..models.common.errors import InputError, listing

MANIFEST = "composae.json"
_NEW, _OLD, _LOCK = ".composae-new", ".composae-old", ".composae-lock"

Writer = Callable[[Path], object]


def _manifest(folder: Path) -> dict:
    try:
        found = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        lists = {key: [name for name in found[key] if Path(name).name == name != ".."] for key in ("files", "written")}
        return {"run": found["run"], **lists}
    except (OSError, ValueError, KeyError, TypeError):
        return {"run": None, "files": [], "written": []}


def is_someone_elses(folder: Path, name: str) -> bool:
    manifest = _manifest(folder)
    own = [*manifest["files"], *([MANIFEST] if manifest["run"] else [])]
    return name not in own and os.path.lexists(folder / name)


def files_of_run(folder: Path, run: str) -> list[str]:
    manifest = _manifest(folder)
    return [name for name in manifest["files"] if manifest["run"] == run and (folder / name).is_file()]


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Refuse early where results could not be written, or would replace someone's files."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write results to '{folder}': '{existing}' is not a folder that can be written to.")
    recover(folder)
    if foreign := [name for name in (*names, MANIFEST) if is_someone_elses(folder, name)]:
        raise InputError(
            f"'{folder}' holds {listing(foreign)}, which composae did not write and will not replace. Choose "
            "another folder with --out, or move them away."
        )


def recover(folder: Path) -> None:
    """Undo a replacement that was cut short."""
    if (folder / _OLD).exists():
        with FileLock(folder / _LOCK):
            _roll_back(folder)


def _roll_back(folder: Path) -> None:
    """Each step can itself be cut short and repeated. After a finished replacement this only tidies up."""
    new, old = folder / _NEW, folder / _OLD
    if old.exists() and (new / MANIFEST).exists():
        for name in _manifest(new)["written"]:
            if not (new / name).exists() and (folder / name).exists():
                os.replace(folder / name, new / name)
        for path in sorted(old.iterdir(), key=lambda path: path.name == MANIFEST):
            os.replace(path, folder / path.name)
    shutil.rmtree(old, ignore_errors=True)
    shutil.rmtree(new, ignore_errors=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and a polite kill until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    before = {s: signal.signal(s, lambda number, _: caught.append(number)) for s in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _flush(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(text, encoding="utf-8")
    os.replace(partial, path)


def publish(folder: Path, files: Mapping[str, Writer], run: str, outdated: Iterable[str] = ()) -> None:
    """Write `files`. Earlier files stay only if they are from the same `run` and not `outdated`."""
    check_folder(folder, files)
    folder.mkdir(parents=True, exist_ok=True)
    new, old = folder / _NEW, folder / _OLD
    with FileLock(folder / _LOCK):
        _roll_back(folder)
        try:
            new.mkdir()
            earlier = _manifest(folder)
            present = [name for name in earlier["files"] if (folder / name).is_file()]
            kept = [name for name in present if name not in {*files, *outdated}] if earlier["run"] == run else []
            for name, write in files.items():
                write(new / name)
                _flush(new / name)
            manifest = {"run": run, "files": [*kept, *files], "written": list(files)}
            (new / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
            _flush(new / MANIFEST)
            with _uninterrupted():
                old.mkdir()
                for name in [MANIFEST, *(name for name in present if name not in kept)]:
                    with suppress(FileNotFoundError):
                        os.replace(folder / name, old / name)
                for name in [*files, MANIFEST]:
                    os.replace(new / name, folder / name)
        finally:
            with _uninterrupted():
                _roll_back(folder)


def publish_beside(folder: Path, files: Mapping[str, Writer]) -> None:
    """Write `files`, and keep whatever results the folder has."""
    publish(folder, files, _manifest(folder)["run"] or "no fit")
