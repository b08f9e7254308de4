"""The hidden folder in which an output grows until it is whole, and the journal of its finished chunks."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from climdown.errors import InputError
from climdown.io.cf import Record
from climdown.variables.conservation import Residual

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Receipt:
    """A chunk has been written. `checksum` lets a resumed run see that it also reached the disk."""

    index: int
    checksum: int
    residual: Mapping[str, Residual]
    warnings: Sequence[str] = ()

    def line(self) -> str:
        """As a journal stores it."""
        residual = {name: asdict(part) for name, part in self.residual.items()}
        entry = {"index": self.index, "checksum": self.checksum, "drift": residual}
        return json.dumps(entry | ({"warnings": self.warnings} if self.warnings else {}))


@dataclass(frozen=True)
class Workspace:
    output: Path

    @property
    def folder(self) -> Path:
        return self.output.with_name(f".{self.output.name}.partial")

    @property
    def data(self) -> Path:
        return self.folder / "unfinished"

    def start(self, job: Mapping[str, Any], create: Callable[[Path], None]) -> None:
        """Set the folder up, unless another shard is faster: it appears whole or not at all."""
        draft = self.folder.with_name(f"{self.folder.name}.{uuid.uuid4().hex[:8]}")
        try:
            draft.mkdir()
            (draft / "job.json").write_text(json.dumps({"format_version": FORMAT_VERSION, **job}))
            create(draft / self.data.name)
            try:
                draft.rename(self.folder)
            except OSError:
                if not self.folder.is_dir():
                    raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def records(self) -> list[Record]:
        """The steps that an unfinished run began with, or none if there is no such run."""
        try:
            job = json.loads((self.folder / "job.json").read_text())
            steps = [*job.get("chain", ()), (*job["options"][:2], job["model"])]
            return [Record(str(operation), dict(options), checksum) for operation, options, checksum in steps]
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return []

    def require_same(self, job: Mapping[str, Any]) -> None:
        try:
            stored = json.loads((self.folder / "job.json").read_text())
        except (OSError, ValueError):
            raise InputError(
                f"the unfinished run in {self.folder} is damaged; delete that folder to start afresh"
            ) from None
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"the unfinished run in {self.folder} is from a newer climdown; finish it with that one")
        job = json.loads(json.dumps({"chain": None, **job}))
        if changed := [key for key, value in job.items() if stored.get(key) != value]:
            raise InputError(
                f"the {changed[0]} changed since the unfinished run began; restore that, "
                f"or delete {self.folder} to start afresh"
            )

    @contextlib.contextmanager
    def claimed(self, shared: bool) -> Iterator[None]:
        """Keep a second run out of the folder, on file systems that have locks."""
        with (self.folder / "lock").open("a+") as file:
            try:
                import fcntl

                fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another climdown is writing {self.output}; wait for it, or choose another name"
                ) from None
            except (ImportError, OSError):
                pass
            yield

    def receipts(self) -> dict[int, Receipt]:
        found = {}
        for journal in sorted(self.folder.glob("*.journal")):
            with contextlib.suppress(FileNotFoundError):
                for line in journal.read_text(errors="replace").splitlines():
                    with contextlib.suppress(ValueError, KeyError, TypeError):  # a kill may cut the last line short
                        entry = json.loads(line)
                        residual = {name: Residual(**values) for name, values in entry["drift"].items()}
                        found[entry["index"]] = Receipt(
                            entry["index"], entry["checksum"], residual, entry.get("warnings", ())
                        )
        return found

    @contextlib.contextmanager
    def journal(self) -> Iterator[Callable[[Receipt], None]]:
        """A file of this run's own, since appending to a shared one is not safe across nodes."""
        with (self.folder / f"{uuid.uuid4().hex}.journal").open("w", buffering=1) as file:
            yield lambda receipt: print(receipt.line(), file=file)

    def elect(self) -> bool:
        """True for the first shard that asks."""
        try:
            os.close(os.open(self.folder / "finishing", os.O_CREAT | os.O_EXCL))
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def deliver(self, finished: Path) -> None:
        if self.output.exists() and (self.output.is_dir() or finished.is_dir()):  # no rename replaces a folder
            self.output.rename(self.folder / "replaced")
        finished.replace(self.output)
        self.discard()

    def discard(self) -> None:
        older = self.folder / "replaced"
        if older.exists() and not self.output.exists():  # killed between the two renames above
            older.rename(self.output)
        shutil.rmtree(self.folder, ignore_errors=True)
