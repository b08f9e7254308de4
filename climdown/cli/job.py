"""`climdown run`, and the job files that it reads."""

from __future__ import annotations

import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import Engine, tune_process
from climdown.errors import InputError

if TYPE_CHECKING:
    from climdown.dataset import Selection
    from climdown.engine.plan import Step

FORMAT_VERSION = 1
_COMMANDS = ("adjust", "downscale", "interpolate", "sample")
_OF_THE_INPUT = ("var", "bbox", "time", "missing", "kind")  # at the top, these are the first step's
_OF_THE_JOB: dict[str, type] = {
    "format-version": int,
    "input": list,
    "output": str,
    "compress": bool,
    "pack": bool,
    "overwrite": bool,
    "resume": bool,
    "threads": int,
    "workers": int,
    "scheduler": str,
}
_OF_THE_CALL = ("shard", "dry-run", "quiet", "help")
_TYPES = {int: "a whole number above 0", list: "a file name or a list of them", str: "text", bool: "true or false"}


def run(
    context: Context,
    job: Annotated[Path, Argument(metavar="JOB.toml", help="The input, the steps with their options, and the output.")],
    output: Annotated[str | None, Option("-o", "--output", metavar="OUT", help="In place of the job's own.")] = None,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    shard: o.Shard = None,
    dry_run: o.DryRun = False,
    threads: o.Threads = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> o.Job:
    """Run a chain of adjust, downscale, interpolate and sample, with no file between them.

    Example: climdown run job.toml --resume
    """
    tune_process(math_threads=1)
    file = JobFile.read(job)
    steps, selections = file.steps(context)
    terminal.set_quiet(quiet)
    from climdown.cli.writing import output_of

    own = file.settings
    if not (output or own.get("output") or dry_run):
        raise InputError(f'{job} names no output; add output = "out.nc" above its steps, or give -o')
    overwrite, resume = overwrite or own.get("overwrite", False), resume or own.get("resume", False)
    name = output or (own.get("output") and file.path_of(own["output"]))
    destination = output_of(name, overwrite, resume, own.get("compress", False), own.get("pack", False), shard, dry_run)
    if not (workers or scheduler):
        workers, scheduler = own.get("workers"), own.get("scheduler")
    engine = Engine(threads or own.get("threads"), workers, scheduler)
    return o.Job(steps, file.inputs, selections[0], destination, engine, dry_run, selections[1:])


@dataclass(frozen=True)
class JobFile:
    """A job: `settings` are the keys above its first table, and `tables` the options of each step, in order."""

    path: Path
    text: str
    settings: dict[str, Any]
    tables: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, path: Path) -> JobFile:
        """Refuses a wrong key above the steps by its line."""
        try:
            data = path.read_bytes()
            text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            content = tomllib.loads(text)
        except OSError as error:
            raise InputError(f"{path}: {str(error.strerror).lower()}") from None
        except UnicodeError:
            raise InputError(f"{path} is not text in UTF-8; give a job in TOML, saved as UTF-8") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from None
        tables = {key: _keyed(value) for key, value in content.items() if isinstance(value, dict) and key != "kind"}
        job = cls(path, text, _keyed({key: value for key, value in content.items() if key not in tables}), tables)
        job._check()
        return job

    @property
    def inputs(self) -> list[str]:
        """The names of the input's files."""
        return [self.path_of(name) for name in _listed(self.settings["input"])]

    def path_of(self, name: str) -> str:
        """Names in a job count from its own folder."""
        if name == "-":
            return name
        return str(self.path.parent / Path(name).expanduser()) + "/" * name.endswith("/")

    def steps(self, context: Context) -> tuple[list[Step], list[Selection]]:
        """Each table as its command would take it, with what that step selects of its input."""
        commands: Any = context.find_root().command
        steps, selections = [], []
        for number, (name, table) in enumerate(self.tables.items()):
            command = commands.get_command(context, name)
            parameters = {flag[2:]: p for p in command.params for flag in p.opts if flag.startswith("--")}
            shared = {key: value for key, value in self.settings.items() if key in _OF_THE_INPUT and not number}
            values: dict[str, Any] = {"dry_run": True}  # a step in a chain has no output of its own
            for key, value in (*shared.items(), *table.items()):
                where = self._where(name if key in table else None, key)
                self._check_option(where, name, key, parameters, number)
                if key in shared and key in table:
                    raise InputError(f"{where}: {key} is given above the steps too; keep one")
                values[parameters[key].name] = self._value(where, parameters[key], key, value)
            try:
                with command.make_context(name, [], default_map=values) as own:
                    asked = command.invoke(own)
            except Exception as error:
                raise self._refusal(name, parameters, error) from None
            steps += asked.steps
            selections.append(asked.selection)
        return steps, selections

    def _check(self) -> None:
        version = self.settings.get("format-version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has job format {version}, and this one reads up to {FORMAT_VERSION}; upgrade climdown"
            )
        for name in self.tables:
            if name not in _COMMANDS:
                raise InputError(f"{self._where(name)}: [{name}] is no step; {_nearest(name, _COMMANDS)}")
        for key, value in self.settings.items():
            where, kind = self._where(None, key), _OF_THE_JOB.get(key)
            if key in _OF_THE_CALL:
                raise InputError(f"{where}: give --{key} on the command line")
            if kind is None and key not in _OF_THE_INPUT:
                advice = _nearest(key, [*_OF_THE_JOB, *_OF_THE_INPUT])
                raise InputError(
                    f"{where}: {key} is no key of a job, and a step's options go under its [name]; {advice}"
                )
            names = kind is list and _listed(value) and all(isinstance(name, str) for name in _listed(value))
            if kind and not (names if kind is list else type(value) is kind and not (type(value) is int and value < 1)):
                raise InputError(f"{where}: {key} takes {_TYPES[kind]}, not {value!r}")
        if "input" not in self.settings:
            raise InputError(f'{self.path} names no input; add input = "in.nc" above its steps')
        if not self.tables:
            raise InputError(f"{self.path} has no step; add a table such as [downscale], with that command's options")

    def _check_option(self, where: str, name: str, key: str, parameters: Mapping[str, Any], number: int) -> None:
        if key in _OF_THE_JOB or (key == "missing" and number):
            raise InputError(f"{where}: {key} belongs to the whole job; move it above the first step")
        if key in _OF_THE_CALL:
            raise InputError(f"{where}: give --{key} on the command line")
        if key not in parameters:
            raise InputError(f"{where}: {name} has no option {key}; {_nearest(key, parameters)}")

    def _value(self, where: str, parameter: Any, key: str, value: Any) -> Any:
        """As the text that the command line would give, which the command's own parser then reads."""
        if parameter.is_flag != isinstance(value, bool):
            raise InputError(f"{where}: {key} takes {'true or false' if parameter.is_flag else parameter.metavar}")
        if parameter.is_flag:
            return value
        items = (
            [f"{k}={','.join(map(str, _listed(v)))}" for k, v in value.items()] if isinstance(value, dict) else value
        )
        words = [item.isoformat() if hasattr(item, "isoformat") else str(item) for item in _listed(items)]
        if re.match(r"FILE|GRID|NAME\|PATH|OBS|MODEL|[A-Z]+\.\w", parameter.metavar or ""):
            words = [self._file(word, parameter.metavar) for word in words]
        if parameter.multiple:
            return words
        if len(words) != parameter.nargs:
            raise InputError(f"{where}: {key} takes {parameter.metavar}, not {value!r}")
        return words if parameter.nargs > 1 else words[0]

    def _file(self, word: str, metavar: str) -> str:
        """Models and grids have names too, which are no paths."""
        named = metavar in ("GRID", "NAME|PATH") and not Path(self.path_of(word)).exists()
        return word if named else self.path_of(word)

    def _refusal(self, name: str, parameters: Mapping[str, Any], error: Exception) -> Exception:
        """The command's own complaint, with the line of the option that it names."""
        if not isinstance(error, InputError) and not hasattr(error, "format_message"):
            return error
        message = str(error) if isinstance(error, InputError) else error.format_message()
        named = (key for key in re.findall(r"--([a-z-]+)", message) if key in self.tables[name] and key in parameters)
        return InputError(f"{self._where(name, next(named, None))}: {message}")

    def _where(self, table: str | None, key: str | None = None) -> str:
        """The file, with the line of a key of that table, or of the table itself."""
        current, found = None, None
        for number, line in enumerate(self.text.splitlines(), 1):
            if header := re.match(r"\s*\[+\s*[\"']?([\w-]+)[^,=]*\]\s*(#|$)", line):
                current = header[1]
                found = found or (number if current == (table or key) else None)
            elif (own := re.match(r"\s*[\"']?([\w-]+)[^=#]*=", line)) and (current, _key(own[1])) == (table, key):
                return f"{self.path}, line {number}"
        return f"{self.path}, line {found}" if found else str(self.path)


def _key(word: str) -> str:
    return word.replace("_", "-")


def _keyed(table: Mapping[str, Any]) -> dict[str, Any]:
    return {_key(key): value for key, value in table.items()}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _nearest(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f"did you mean {close[0]}?" if close else f"there are {', '.join(known)}"
