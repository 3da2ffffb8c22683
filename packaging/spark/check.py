"""Holds sweep.py against single runs of the sensor. `test` submits it to a cluster.

    spark-submit check.py BINARY
"""

import contextlib
import io
import json
import os
import runpy
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import pyspark.sql  # type: ignore[import-not-found, unused-ignore]

HERE = Path(__file__).absolute().parent
BINARY = str(Path(sys.argv[1]).absolute())
SCHEMA = (
    "struct<timeline:string,timestamp:timestamp,flow_id:bigint,community_id:string,"
    "vlan:array<int>,proto:string,src_ip:string,src_port:int,dest_ip:string,dest_port:int,"
    "icmp_type:int,icmp_code:int,gid:bigint,signature_id:bigint,rev:bigint,signature:string,"
    "category:string,severity:bigint,match_end:bigint,eve:string>"
)
FILE_HEADER, RECORD_HEADER = 24, 16


def records(capture: bytes) -> Iterator[bytes]:
    at = FILE_HEADER
    while at < len(capture):
        size = RECORD_HEADER + struct.unpack_from("<I", capture, at + 8)[0]
        yield capture[at : at + size]
        at += size


def rotate(folder: Path, packets_a_file: int) -> list[Path]:
    """Cuts the sample capture into files, as tcpdump -C does."""
    sample = (HERE / "../../pcaps/sample.pcap").read_bytes()
    packets, files = list(records(sample)), []
    folder.mkdir()
    for start in range(0, len(packets), packets_a_file):
        files.append(folder / f"cap{start}.pcap")
        content = b"".join(packets[start : start + packets_a_file])
        files[-1].write_bytes(sample[:FILE_HEADER] + content)
    return files


def single_run(*captures: Path) -> list[str]:
    command = [BINARY, "--rules", "my.image", "--workers", "1", "--read", *map(str, captures)]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.splitlines()


def sweep(output: str, *arguments: object) -> tuple[object, str]:
    """The job's exit status, and what it said."""
    sys.argv = ["sweep.py", "--binary", BINARY, "--image", "my.image"]
    sys.argv += ["--output", str(Path(output).absolute()), *map(str, arguments)]
    with contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            runpy.run_path(str(HERE / "sweep.py"), run_name="__main__")
        except SystemExit as end:
            return end.code, said.getvalue()
    raise AssertionError("the job has no exit status")


def expect_table(output: str, expected: dict[Path, list[str]]) -> None:
    table = pyspark.sql.SparkSession.active().read.parquet(str(Path(output).absolute()))
    assert table.schema.simpleString() == SCHEMA, table.schema.simpleString()
    rows = [row.asDict() for row in table.collect()]
    found = sorted((row.pop("timeline"), row["eve"]) for row in rows)
    assert found == sorted((str(it), line) for it, lines in expected.items() for line in lines)
    for row in rows:
        eve = json.loads(row.pop("eve"))
        eve |= eve["alert"] | {"match_end": eve["regcam"]["end"]}
        assert row.pop("timestamp").astimezone(UTC) == datetime.fromisoformat(eve["timestamp"])
        assert row == {column: eve.get(column) for column in row}, (row, eve)
    print(f"{output}: {len(rows)} alerts, the same as from single runs")


def check(work: Path) -> None:
    subprocess.run([BINARY, "compile", "-o", "my.image"], check=True, capture_output=True)
    north, south = work / "north", work / "south side"
    files, last = rotate(north, 5), rotate(south, 40)[-1]
    whole = single_run(north)
    assert len(whole) > 50
    by_file = [line for file in files[:30] for line in single_run(file)]
    assert sorted(by_file) != sorted(single_run(*files[:30])), "no match spans files"

    status, said = sweep("files", "--shards", 3, *files)
    assert status == 0 and f"{len(whole)} alerts" in said, said
    expect_table("files", {north: whole})

    last.write_bytes(last.read_bytes()[:-1])
    status, said = sweep("truncated", "--independent", "--shards", 2, north, south)
    assert status == 1 and said.count(f"error: {last}: truncated") == 1, said
    expect_table("truncated", {north: whole, south: single_run(south)})

    last.write_text("This is not a capture, though its name says so.")
    failure = ""
    try:
        sweep("failed", south)
    except Exception as error:  # noqa: BLE001 (its type depends on Spark's version)
        failure = str(error)
    assert f"{last}: is not a pcap" in failure, failure
    assert not list(work.glob("failed/*.parquet")) and not (work / "failed/_SUCCESS").exists()
    print("failed: a failed task fails the job, and leaves no table")

    assert sweep("twice", north, files[0])[0] == 2
    status, said = sweep("flags", "--flags=--no-such-flag", north)
    assert status == 1 and "--no-such-flag" in said, said


def main() -> None:
    spark = pyspark.sql.SparkSession.builder.getOrCreate()
    # The failed task's traces would look like this test's own.
    spark.sparkContext.setLogLevel("OFF")
    os.environ["TZ"] = "UTC"
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        check(Path(work))
    assert spark.sparkContext.defaultParallelism == 2, "the cluster has not two workers"
    spark.stop()


if __name__ == "__main__":
    main()
