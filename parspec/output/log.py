"""The log and the progress display. Only rank 0 speaks."""

import shutil
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from time import monotonic

from parspec.output import files
from parspec.stack import is_under_mpiexec

_LINE_SECONDS = 10.0
_BAR_SECONDS = 0.2
_WARNING = "warning: "
_TERMINALS = ("/dev/pts/", "/dev/tty")
#: Erases the rest of the line, and ends in a newline without leaving it. Open MPI 5 passes no
#: output on before a newline.
_STAY = "\033[K\033[A\n"


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def _shows_on_terminal() -> bool:
    """mpiexec gives each rank a terminal or a pipe of its own, wherever its own output goes."""
    if not is_under_mpiexec():
        return sys.stdout.isatty()
    with suppress(OSError):
        process = Path("/proc/self")
        ours = (process / "fd/1").readlink()
        while True:  # up to the first process that does not merely pass the output on
            process = Path("/proc", (process / "status").read_text().split("PPid:")[1].split()[0])
            name, theirs = (process / "comm").read_text(), (process / "fd/1").readlink()
            if theirs != ours and not name.startswith("hydra_pmi"):
                break
        is_launcher = name.startswith(("mpiexec", "mpirun", "orterun", "prte"))
        return is_launcher and str(theirs).startswith(_TERMINALS) and not ours.is_file()
    return False


def logged_warnings(path: Path) -> list[str]:
    with suppress(OSError):
        lines = path.read_text(encoding="utf-8", errors="replace").split("\n")
        return [line.removeprefix(_WARNING) for line in lines if line.startswith(_WARNING)]
    return []


class Log:
    def __init__(self, is_root: bool, quiet: bool, warns: bool, is_brief: bool = False) -> None:
        """If it `is_brief`, it prints only what shows that a long solve goes on."""
        self._is_brief = is_brief
        self.warnings: list[str] = []
        self._said: set[Hashable] = set()
        #: Called after each new warning.
        self.on_warning: Callable[[], None] = lambda: None
        self._warns = is_root and warns
        self._is_root, self._prints = is_root, is_root and not quiet
        self._path: Path | None = None
        self._early: list[str] = []
        self._has_bar = self._prints and _shows_on_terminal()
        self._bar_shown = False
        self._start: tuple[float, float] | None = None
        self._last_line = self._last_bar = self._last_said = monotonic()

    def attach(self, path: Path, is_new: bool = True) -> None:
        """Append to `path` from now on. If it `is_new`, start with what has been said so far."""
        with files.writing(path):
            path.touch()
        self._path = path
        for line in self._early * is_new:
            self.record(line)

    def record(self, line: str) -> None:
        """To the file alone. A full disk is reported by the data that it stops, not by the log."""
        if self._path:
            with (
                suppress(OSError),
                self._path.open("a", encoding="utf-8", errors="replace") as file,
            ):
                file.write(f"{line}\n")
        elif self._is_root:
            self._early.append(line)

    def say(self, line: str) -> None:
        self.record(line)
        if not self._is_brief or monotonic() > self._last_said + _LINE_SECONDS:
            self._last_said = monotonic()
            self.clear_bar()
            self._print(f"{'  ' * self._is_brief}{line}\n")

    def warn(self, message: str, topic: Hashable = None) -> None:
        """Only the first warning on a `topic` is given, and none twice."""
        message = " ".join(message.split("\n"))
        if (topic or message) in self._said:
            return
        self._said.add(topic or message)
        self.record(_WARNING + message)
        self.clear_bar()
        if self._warns:
            print(_WARNING + message, file=sys.stderr, flush=True)
        self.warnings.append(message)
        self.on_warning()

    def clear_bar(self) -> None:
        if self._bar_shown:
            self._print(f"\r{_STAY}")
            self._bar_shown = False

    def _print(self, text: str) -> None:
        if self._prints:
            with suppress(OSError):  # a closed pipe must not end the run
                print(text, end="", flush=True)

    def progress(self, done: float, time: float, step: int, always: bool = False) -> None:
        """A bar on a terminal; a plain line now and then in a batch log, and in the file."""
        now = monotonic()
        self._start = self._start or (now, done)
        line_due = always or now - self._last_line > _LINE_SECONDS
        bar_due = self._has_bar and now - self._last_bar > _BAR_SECONDS
        if not (line_due or bar_due):
            return
        text = f"{100 * done:3.0f}%  t = {time:<10.6g} step {step}"
        if done > self._start[1]:
            text += f"  {clock((now - self._start[0]) * (1 - done) / (done - self._start[1]))} left"
        if line_due:
            self._last_line = now
            (self.record if self._has_bar else self.say)(text)
        if bar_due:
            self._last_bar, self._bar_shown = now, True
            bar = f"[{'#' * round(24 * done):-<24}] {text}"
            self._print(f"\r{bar[: shutil.get_terminal_size().columns - 1]}{_STAY}")
