"""What the benchmarks share: running and timing processes, the Hyperscan sensor, and tables."""

import hashlib
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

BINARY = os.environ.get("REGCAM", "target/release/regcam-ids")
SURICATA = os.environ.get("SURICATA", "suricata")
SURICATA_FILES = {"classification-file": "classification.config", "reference-config-file": "reference.config"}
HERE = Path(__file__).resolve().parent
CACHE = HERE.parent / "target" / "benches"


@dataclass
class Run:
    seconds: float
    peak_mib: float
    output: bytes
    metrics: dict[str, float] = field(default_factory=dict)

    @property
    def report(self) -> dict[str, Any]:
        return dict(json.loads(self.output))


def run(*command: object, stdin: IO[bytes] | None = None) -> Run:
    """Measures a whole process. If it fails, the benchmark ends with its last words."""
    words = [str(word) for word in command]
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        child = subprocess.Popen(words, stdin=stdin, stdout=output, stderr=errors)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0)
        errors.seek(0)
        if status:
            last_words = errors.read()[-1000:].decode(errors="replace").strip()
            sys.exit(f"failed with status {os.waitstatus_to_exitcode(status)}: {' '.join(words)}\n{last_words}")
        return Run(seconds, usage.ru_maxrss / 1024, output.read())


def inspect(capture: Path, *flags: object, workers: int = 1, piped: Path | None = None) -> Run:
    """Runs regcam-ids on a capture. Unless the flags say otherwise, alerts are only counted."""
    with tempfile.NamedTemporaryFile() as stats, ExitStack() as stack:
        pipe = stack.enter_context(subprocess.Popen(["cat", piped], stdout=subprocess.PIPE)).stdout if piped else None
        quiet = [] if "--format" in flags else ["--format", "none"]
        done = run(BINARY, "--read", capture, "--workers", workers, "--stats-json", stats.name, *quiet, *flags, stdin=pipe)
        done.metrics = json.loads(Path(stats.name).read_text())
        return done


def suricata_command(rules: Path, logs: Path, settings: Path = HERE / "suricata.yaml") -> list[object]:
    command: list[object] = [SURICATA, "-c", settings, "-k", "none", "-S", rules, "-l", logs]
    for setting, name in SURICATA_FILES.items():
        if rules.with_name(name).exists():
            command += ["--set", f"{setting}={rules.with_name(name).absolute()}"]
    return command


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def fastest(runs: Iterable[Run]) -> Run:
    return min(runs, key=lambda it: it.seconds)


def cached(name: str, inputs: object, build: Callable[[Path], object]) -> Path:
    """The file that `build` writes, kept for as long as `inputs` are the same."""
    path = CACHE / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}-{name}"
    if not path.exists():
        print(f"Building {path}", file=sys.stderr)
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as drafts:
            build(Path(drafts, name))
            Path(drafts, name).rename(path)
    return path


def compiled_c(name: str, *libraries: str) -> Path:
    source = HERE / name
    return cached(source.stem, source.read_bytes(), lambda path: run("cc", "-O3", "-o", path, source, *libraries))


def hyperscan_sensor() -> Path:
    return compiled_c("hyperscan_sensor.c", "-lhs")


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def cpu_model() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def table(title: str, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Prints each row as it comes, so that a long run shows its progress."""

    def show(row: Iterable[object]) -> None:
        print("| " + " | ".join(str(cell).replace("|", "\\|") for cell in row) + " |", flush=True)

    print(f"### {title}\n")
    show(header)
    show(["---"] * len(header))
    for row in rows:
        show(row)
    print(flush=True)
