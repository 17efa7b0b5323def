"""A results folder, in which vcm replaces and removes only what it wrote itself and nobody has edited since."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from vcm.core.errors import UsageError, VcmError
from vcm.data.text import read_json
from vcm.report.results import RESULTS_FILE, SAMPLES_FILE
from vcm.system.files import digest, list_files, read_bytes, write_atomically

REPORT_FILE, SUMMARY_FILE, TABLE_FILE = "report.html", "summary.json", "results.csv"
REPORT_FILES = (REPORT_FILE, SUMMARY_FILE, TABLE_FILE)
MANIFEST = ".vcm-files"
"""A line for each file that vcm wrote, as `sha256sum` prints it."""
_DEMO_STREAMS = [
    "streams/astronaut.json",
    *(f"streams/astronaut-{cut}.{end}" for cut in ("all", "base", "picture", "objects") for end in ("vcm", "png")),
]


def file_stem(title: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")[:80]


def _told_by_summary(folder: Path) -> set[str]:
    """A folder with no manifest may still hold a report of ours, whose summary then tells its files' names."""
    names = set[str]()
    with suppress(VcmError, KeyError, TypeError):
        for section in read_json(folder / SUMMARY_FILE):
            metrics = {*(section["uncompressed"] or ()), *(one["metric"] for one in section["comparisons"])}
            metrics |= {"psnr", "ms_ssim", "ssim", "psnr_b", "lpips"} if section["task"] == "picture" else set()
            for subject in (section["task"], f"{section['task']}-{section['network_label']}"):
                figures = [f"figures/{file_stem(f'{subject}-{metric}')}" for metric in metrics]
                names |= {f"{figure}.{suffix}" for figure in figures for suffix in ("svg", "pdf")}
                names |= {f"mpeg/{file_stem(f'{subject}-{label}')}.csv" for label in section["labels"].values()}
            if "interpolated" in section:
                names |= {f"tables/{stem}.{suffix}" for stem in ("bd-rate", "within-1-2") for suffix in ("tex", "md")}
            names.update(REPORT_FILES, _DEMO_STREAMS)
    return names


def _holds_results(folder: Path) -> bool:
    """`Results.save` keeps no manifest, so its files are known by their keys."""
    with suppress(VcmError, TypeError):
        return {"format", "curves", "samples_digest"} <= set(read_json(folder / RESULTS_FILE))
    return False


class ResultsFolder:
    """Names are relative to the folder, with forward slashes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if (path / MANIFEST).exists():
            self._written = set(read_bytes(path / MANIFEST).decode(errors="replace").splitlines())
        else:
            self._written = {self._line(name) for name in _told_by_summary(path) if (path / name).is_file()}

    def _line(self, name: str, content: bytes | None = None) -> str:
        return f"{digest(read_bytes(self.path / name) if content is None else content)}  {name}"

    def _is_ours(self, name: str) -> bool:
        if name in (RESULTS_FILE, SAMPLES_FILE) and _holds_results(self.path):
            return True
        return (self.path / name).is_file() and self._line(name) in self._written

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Fail if writing these files would lose one of the user's."""
        for name in names:
            if (self.path / name).exists() and not self._is_ours(name):
                cause = "vcm did not write this file, or it was edited since"
                raise UsageError(f"{self.path / name}: {cause}; move it away, or choose another output folder")

    def write(self, files: Mapping[str, bytes | str], renewed: Collection[str] = ()) -> None:
        """Write all the files or none, and remove our other files from the subfolders that are `renewed`."""
        contents = {name: one.encode() if isinstance(one, str) else one for name, one in files.items()}
        lines = {name: self._line(name, content) for name, content in contents.items()}
        self.refuse_foreign(name for name in lines if (self.path / name).exists() and self._line(name) != lines[name])
        folders = [folder for name in renewed if (folder := self.path / name).is_dir()]
        present = [f"{folder.name}/{file.name}" for folder in folders for file in list_files(folder, None)]
        stale = [name for name in present if name not in files and self._is_ours(name)]

        self._record(self._written | set(lines.values()))  # First, so that an interruption disowns no file.
        for name, content in contents.items():
            write_atomically(self.path / name, content)
        for name in stale:
            (self.path / name).unlink()
        untouched = {line for line in self._written if line.partition("  ")[2] not in (*files, *stale)}
        self._record(untouched | set(lines.values()))

    def _record(self, lines: set[str]) -> None:
        self._written = lines
        write_atomically(self.path / MANIFEST, "".join(f"{line}\n" for line in sorted(lines)))
