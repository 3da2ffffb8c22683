"""Sweeps an archive of captures on a Spark cluster, and writes the alerts as a Parquet table.

    spark-submit sweep.py --image my.image --output alerts /mnt/pcap

Flows go on from one file into the next, so the work is split by flow, not by file: each task
reads a whole timeline and inspects one shard of it.
"""

import argparse
import json
import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import pyspark  # type: ignore[import-not-found, unused-ignore]
import pyspark.sql  # type: ignore[import-not-found, unused-ignore]

EVE_SCHEMA = """
    timestamp STRING, flow_id BIGINT, community_id STRING, vlan ARRAY<INT>, proto STRING,
    src_ip STRING, src_port INT, dest_ip STRING, dest_port INT, icmp_type INT, icmp_code INT,
    alert STRUCT<gid: BIGINT, signature_id: BIGINT, rev: BIGINT, signature: STRING,
                 category: STRING, severity: BIGINT>,
    regcam STRUCT<`end`: BIGINT>
"""
COLUMNS = [
    "timeline",
    """to_timestamp(it.timestamp, "yyyy-MM-dd'T'HH:mm:ss.SSSSSSZ") AS timestamp""",
    *(f"it.{name}" for name in ["flow_id", "community_id", "vlan", "proto", "src_ip", "src_port"]),
    *(f"it.{name}" for name in ["dest_ip", "dest_port", "icmp_type", "icmp_code", "alert.*"]),
    "it.regcam.`end` AS match_end",
    "eve",
]
EMPTY_CAPTURE = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 1)
# In the sensor's error on a truncated or damaged capture, which is read as far as it is whole.
DAMAGE = "; the capture ends at "


class SweepError(Exception):
    pass


@dataclass(frozen=True)
class Task:
    captures: tuple[str, ...]
    shard: int
    shards: int

    @property
    def timeline(self) -> str:
        return str(os.path.commonpath(self.captures))


@dataclass(frozen=True)
class Report:
    packets: int
    alerts: int
    uninspected_bytes: int
    messages: tuple[str, ...]


# By timeline and shard, so that a task which runs twice counts once.
Reports = dict[tuple[str, int], Report]


class MergeReports(pyspark.AccumulatorParam):  # type: ignore[misc, type-arg, unused-ignore]
    def zero(self, value: Reports) -> Reports:
        return {}

    def addInPlace(self, value1: Reports, value2: Reports) -> Reports:
        value1.update(value2)
        return value1


def sensor_command(binary: str, image: str, flags: list[str]) -> list[str]:
    return [binary, "--rules", image, "--no-cache", "--format", "eve", "--workers", "1", *flags]


def inspect(task: Task, sensor: list[str], reports: Reports) -> Iterator[tuple[str, str]]:
    """Yields the timeline with each alert as it comes, and then adds to `reports`."""
    shard, timeline, alerts = f"{task.shard}/{task.shards}", task.timeline, 0
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        stats_path = Path(folder, "stats.json")
        command = [*sensor, "--shard", shard, "--stats-json", str(stats_path), "--read"]
        with subprocess.Popen(
            [*command, *task.captures],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            env={**os.environ, "TZ": "UTC"},
        ) as process:
            try:
                for line in process.stdout or ():
                    alerts += 1
                    yield timeline, line.decode().removesuffix("\n")
                status = process.wait()
            finally:
                process.kill()
        log.seek(0)
        said = log.read().decode(errors="replace").splitlines()
        errors = [line for line in said if line.startswith("error:")]
        is_only_damage = status == 1 and errors and all(DAMAGE in line for line in errors)
        if status != 0 and not is_only_damage:
            cause = "\n".join(errors or said)
            raise SweepError(f"shard {shard} of {timeline} ended with status {status}:\n{cause}")
        stats = json.loads(stats_path.read_text())
    if alerts != (raised := stats["regcam_alerts_total"]):
        raise SweepError(f"shard {shard} of {timeline} wrote {alerts} of its {raised} alerts")
    reports[timeline, task.shard] = Report(
        stats["regcam_packets_total"],
        alerts,
        stats["regcam_uninspected_bytes_total"],
        tuple(line for line in said if line.startswith(("error:", "warning:", "note:"))),
    )


@contextmanager
def session() -> Iterator[pyspark.sql.SparkSession]:
    """A session that was there before is left running."""
    is_ours = pyspark.sql.SparkSession.getActiveSession() is None
    spark = pyspark.sql.SparkSession.builder.appName("regcam-ids sweep").getOrCreate()
    try:
        yield spark
    finally:
        if is_ours:
            spark.stop()


def sweep(spark: pyspark.sql.SparkSession, options: argparse.Namespace, staging: Path) -> Reports:
    context, flags = spark.sparkContext, options.flags
    # Spark knows shipped files by their bare names, for as long as the session lasts.
    binary, image = f"{staging.name}-sensor", f"{staging.name}-{options.image.name}"
    for original, name in [(options.binary, binary), (options.image, image)]:
        context.addFile(str(shutil.copy(original, staging / name)))

    paths = tuple(map(str, options.captures))
    timelines = [(path,) for path in paths] if options.independent else [paths]
    shards = options.shards or max(1, context.defaultParallelism // len(timelines))
    tasks = [Task(it, shard + 1, shards) for it in timelines for shard in range(shards)]
    all_reports = context.accumulator(Reports(), MergeReports())

    def run(task: Task) -> Iterator[tuple[str, str]]:
        shipped = pyspark.SparkFiles.get
        sensor = sensor_command(shipped(binary), shipped(image), flags)
        reports: Reports = {}
        yield from inspect(task, sensor, reports)
        all_reports.add(reports)

    lines = context.parallelize(tasks, len(tasks)).flatMap(run)
    table = spark.createDataFrame(lines, "timeline STRING, eve STRING")
    parsed = f"from_json(eve, '{' '.join(EVE_SCHEMA.split())}', map('mode', 'FAILFAST')) AS it"
    # The default is a legacy type, which other readers of Parquet handle badly.
    spark.conf.set("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS")
    table.selectExpr("*", parsed).selectExpr(*COLUMNS).write.parquet(options.output)
    done: Reports = all_reports.value
    if len(done) != len(tasks):
        raise SweepError(f"only {len(done)} of {len(tasks)} tasks have reported")
    return done


def summarise(reports: Reports) -> bool:
    """Tells the user what the tasks found. Returns whether every capture was read whole."""
    timelines: dict[str, list[Report]] = {}
    for (timeline, _), report in sorted(reports.items()):
        timelines.setdefault(timeline, []).append(report)
    is_whole = True
    for timeline, shards in timelines.items():
        messages = list(dict.fromkeys(line for shard in shards for line in shard.messages))
        if len({shard.packets for shard in shards}) > 1:
            messages.append(f"error: {timeline}: the shards read different packets; sweep it again")
        is_whole &= not any(line.startswith("error:") for line in messages)
        totals = (
            f"{timeline}: {shards[0].packets:,} packets, "
            f"{sum(shard.alerts for shard in shards):,} alerts, "
            f"{sum(shard.uninspected_bytes for shard in shards):,} bytes uninspected"
        )
        print(*messages, totals, sep="\n", file=sys.stderr)
    return is_whole


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("captures", nargs="+", type=Path, help="files or folders, at one path on every executor")
    add("--image", required=True, type=Path, help="from regcam-ids compile -o")
    add("--output", required=True, help="the table's folder, which must not exist")
    add("--binary", default=shutil.which("regcam-ids"), help="default: regcam-ids on the PATH")
    add("--independent", action="store_true", help="no flow goes from one argument into another")
    add("--shards", type=int, help="tasks for each timeline; default: enough for all cores")
    add("--flags", type=shlex.split, default=[], help="for the sensor, as in --flags='--memory 1G'")
    options = parser.parse_args()
    if options.binary is None:
        parser.error("regcam-ids is not on the PATH; name it with --binary")
    if options.shards is not None and options.shards < 1:
        parser.error("--shards must be at least 1")
    options.binary = Path(options.binary).absolute()
    options.captures = [path.absolute() for path in options.captures]
    for path in [options.binary, options.image, *options.captures]:
        if not path.exists():
            parser.error(f"{path} does not exist")
    for earlier, later in pairwise(sorted(path.resolve() for path in options.captures)):
        if later.is_relative_to(earlier):
            parser.error(f"{later} would be read twice")
    return options


def try_sensor(options: argparse.Namespace) -> None:
    """Finds a bad image or flag before the cluster is asked for anything."""
    sensor = sensor_command(str(options.binary), str(options.image), options.flags)
    trial = subprocess.run(
        [*sensor, "--read", "-"], input=EMPTY_CAPTURE, capture_output=True, check=False
    )
    if trial.returncode != 0:
        raise SweepError(f"the sensor does not start:\n{trial.stderr.decode(errors='replace')}")


def main() -> int:
    options = parse_options()
    try:
        try_sensor(options)
        with tempfile.TemporaryDirectory(prefix="regcam-") as staging, session() as spark:
            reports = sweep(spark, options, Path(staging))
        return 0 if summarise(reports) else 1
    except (SweepError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
