//! Alerts reach their file or their reader, or are counted, whatever happens to either.

#[path = "common/alerting.rs"]
pub mod alerting;
pub mod common;

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::net::TcpStream;
use std::os::fd::{FromRawFd, OwnedFd};
use std::path::Path;
use std::process::{Child, Command};
use std::ptr::{null, null_mut};

use alerting::{LIVE, attack, await_books, await_health, get, numbers};
use common::capture::Capture;
use common::network::{ip, isolated};
use common::{Ended, Running, Sandbox, eventually, metric};

/// A file system of 128 KiB that only this thread and its children see.
struct SmallDisk(CString);

impl SmallDisk {
    fn mount(path: &Path) -> Self {
        fs::create_dir(path).unwrap();
        let path = CString::new(path.to_str().unwrap()).unwrap();
        let (kind, size) = (c"tmpfs".as_ptr(), c"size=128k".as_ptr().cast());
        let private = libc::MS_REC | libc::MS_PRIVATE;
        // SAFETY: plain system calls on C strings. The first confines the others to this thread.
        unsafe {
            assert_eq!(libc::unshare(libc::CLONE_NEWNS), 0);
            assert_eq!(libc::mount(kind, c"/".as_ptr(), null(), private, null()), 0);
            assert_eq!(libc::mount(kind, path.as_ptr(), kind, 0, size), 0);
        }
        Self(path)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // SAFETY: a plain system call on a C string.
        unsafe { libc::umount2(self.0.as_ptr(), libc::MNT_DETACH) };
    }
}

fn stop(sensor: Running) -> Ended {
    sensor.signal(libc::SIGTERM);
    sensor.wait()
}

#[test]
fn a_full_disk_is_reported_counted_and_recovered_from() {
    isolated(|| {
        let sandbox = Sandbox::default();
        let _disk = SmallDisk::mount(&sandbox.path("disk"));
        sandbox.write("disk/ballast", [1; 120 << 10]);
        let arguments = format!("{LIVE} --alerts disk/eve.json --alert-spool 32K");
        let sensor = Running::start(sandbox.command(&arguments));
        await_health(200, "ok");

        attack(1..51);
        sensor.hears("warning: cannot write to disk/eve.json: No space left");
        await_health(503, "No space left");
        let books = await_books(|it| it.raised == 50);
        assert!(books.written > 0 && books.waiting > 0 && books.lost == 0);
        assert!(
            numbers(&sandbox.read("disk/eve.json"))
                .into_iter()
                .eq(1..=books.written)
        );

        attack(51..301);
        let heard = sensor.hears("new alerts are being lost");
        assert!(!heard.contains("No space"), "{heard}");
        let books = await_books(|it| it.raised == 300);
        assert!(books.lost > 0 && books.bytes <= 32 << 10, "{books:?}");

        fs::remove_file(sandbox.path("disk/ballast")).unwrap();
        let heard = sensor.hears("disk/eve.json takes alerts again");
        assert!(heard.ends_with(&format!("; {} lost\n", books.lost)) && !heard.contains("warning"));
        await_health(200, "ok");
        attack(301..311);
        await_books(|it| it.raised == 310 && it.waiting == 0);
        assert_eq!(metric(&get("/metrics"), "regcam_alert_outages_total"), 1.0);

        let (kept, lost) = (300 - books.lost, books.lost);
        let ended = stop(sensor)
            .exits(1)
            .says(&format!("error: {lost} alerts lost"));
        ended.says(&format!("310: {} written, {lost} lost", kept + 10));
        let written = numbers(&sandbox.read("disk/eve.json"));
        assert!(written.into_iter().eq((1..=kept).chain(301..311)));
    });
}

#[test]
fn a_stalled_reader_holds_no_packet_up_and_gets_everything_later() {
    isolated(|| {
        let sandbox = Sandbox::default();
        let (reader, writer) = std::io::pipe().unwrap();
        let mut command = sandbox.command(LIVE);
        command.stdout(writer);
        let sensor = Running::start_with_its_stdout(command);
        attack(1..1001);
        sensor.hears("warning: standard output is not taking alerts");
        await_health(503, "standard output is not taking alerts");
        attack(1001..1101);
        assert!(await_books(|it| it.raised == 1100).waiting > 100);

        let reading = std::thread::spawn(|| std::io::read_to_string(reader).unwrap());
        assert!(sensor.hears("takes alerts again").ends_with("; 0 lost\n"));
        await_health(200, "ok");
        stop(sensor).exits(0).says("1 outage");
        assert!(numbers(&reading.join().unwrap()).into_iter().eq(1..1101));
    });
}

#[test]
fn a_named_pipe_may_lose_its_reader_and_get_another() {
    isolated(|| {
        let sandbox = Sandbox::default();
        Ended::of(sandbox.program("mkfifo").arg("fifo")).exits(0);
        let path = sandbox.path("fifo");
        let first = File::options().read(true).write(true).open(&path).unwrap();
        let sensor = Running::start(sandbox.command(&format!("{LIVE} --alerts fifo")));
        drop(first);
        attack(1..11);
        sensor.hears("cannot write to fifo: Broken pipe");
        await_books(|it| it.waiting == 10);
        let second = File::open(&path).unwrap();
        sensor.hears("fifo takes alerts again");
        stop(sensor).exits(0);
        let read = std::io::read_to_string(second).unwrap();
        assert!(numbers(&read).into_iter().eq(1..11));
    });
}

#[test]
fn a_live_run_ends_quietly_when_its_reader_has_left() {
    isolated(|| {
        let sandbox = Sandbox::default();
        let mut command = sandbox.command(LIVE);
        command.stdout(std::io::pipe().unwrap().1);
        let sensor = Running::start_with_its_stdout(command);
        attack(1..2);
        assert_eq!(sensor.wait().exits(0).stderr, "");
    });
}

#[test]
fn health_fails_while_an_interface_is_down() {
    isolated(|| {
        ip("link add near up type veth peer name far");
        ip("link set far up");
        let sandbox = Sandbox::default();
        let _sensor = Running::start(sandbox.command(&format!("{LIVE} -i near")));
        await_health(200, "ok");
        ip("link set near down");
        await_health(503, "1 of 2 interfaces down");
        let scrape = get("/metrics");
        assert_eq!(metric(&scrape, "regcam_interfaces"), 2.0);
        assert_eq!(metric(&scrape, "regcam_interfaces_down"), 1.0);
        ip("link set near up");
        await_health(200, "ok");
    });
}

/// A sensor whose standard error the test does not read.
struct Unheard(Child);

impl Unheard {
    fn start(mut command: Command, output: OwnedFd) -> Self {
        command.stderr(output.try_clone().unwrap()).stdout(output);
        let sensor = Self(command.spawn().unwrap());
        eventually("the port", || TcpStream::connect("127.0.0.1:9184").is_ok());
        // Its first answer comes when the capture is open.
        await_health(200, "ok");
        sensor
    }

    fn stop(&mut self) -> Option<i32> {
        // SAFETY: a plain system call, on a child that has not been waited for.
        assert_eq!(unsafe { libc::kill(self.0.id() as i32, libc::SIGTERM) }, 0);
        eventually("the exit", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Unheard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Returns how many alerts were written.
fn stall_both_outputs(output: OwnedFd) -> u16 {
    let sandbox = Sandbox::default();
    let arguments =
        format!("{LIVE} --alert-spool 256K --alert-flush-timeout 200ms --stats-json stats.json");
    let mut sensor = Unheard::start(sandbox.command(&arguments), output);
    attack(1..2001);
    await_health(503, "is not taking alerts");
    attack(2001..2101);
    await_books(|it| it.raised == 2100);
    assert_eq!(sensor.stop(), Some(1));
    let stats = sandbox.json("stats.json");
    let count = |name: &str| stats[format!("regcam_alerts_{name}")].as_u64().unwrap() as u16;
    assert_eq!(count("written_total") + count("lost_total"), 2100);
    assert!(count("lost_total") > 100 && count("waiting") == 0);
    count("written_total")
}

#[test]
fn a_pipe_that_stalls_with_standard_error_in_it_hinders_neither_packets_nor_the_exit() {
    isolated(|| {
        let (reader, writer) = std::io::pipe().unwrap();
        let written = stall_both_outputs(writer.into());
        let all = std::io::read_to_string(reader).unwrap();
        let alerts = all.split_inclusive('\n').filter(|it| it.contains('{'));
        assert!(
            numbers(&alerts.collect::<String>())
                .into_iter()
                .eq(1..=written)
        );
    });
}

#[test]
fn nor_does_a_terminal_with_a_progress_bar() {
    isolated(|| {
        let (mut screen, mut terminal) = (0, 0);
        // SAFETY: it writes two new descriptors to the two places, and nothing else owns them.
        let (_screen, terminal) = unsafe {
            let status = libc::openpty(&mut screen, &mut terminal, null_mut(), null(), null());
            assert_eq!(status, 0);
            (OwnedFd::from_raw_fd(screen), OwnedFd::from_raw_fd(terminal))
        };
        assert!(stall_both_outputs(terminal) > 0);
    });
}

/// A run on a capture with 9,000 alerts, whose reader has not begun.
fn run_on_a_file(sandbox: &Sandbox, flags: &str) -> (Running, std::io::PipeReader) {
    sandbox.write("my.re", "/x/\n");
    sandbox.write("a.pcap", &Capture::default().udp(&"x".repeat(9000)).bytes);
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = sandbox.command(&format!(
        "-r a.pcap --rules my.re --every-match --alert-spool 4K --alert-flush-timeout 100ms {flags}"
    ));
    command.stdout(writer);
    let sensor = Running::start_with_its_stdout(command);
    sensor.hears("standard output is not taking alerts");
    (sensor, reader)
}

#[test]
fn a_run_on_files_waits_for_its_reader() {
    let sandbox = Sandbox::default();
    let (sensor, reader) = run_on_a_file(&sandbox, "--metrics 0");
    eventually("the packet loop to count as stalled", || {
        let response = common::http(sensor.metrics_address(), "GET /healthz HTTP/1.1\r\n\r\n");
        response.starts_with("HTTP/1.1 503") && response.contains("the packet loop has stalled")
    });
    assert_eq!(BufReader::new(reader).lines().count(), 9000);
    sensor.wait().exits(0).says("takes alerts again");
}

#[test]
fn but_not_after_a_signal() {
    let sandbox = Sandbox::default();
    let (sensor, mut reader) = run_on_a_file(&sandbox, "--stats-json /dev/stdout");
    let ended = stop(sensor).exits(1).says("gave up after 100ms");
    let mut read = String::new();
    reader.read_to_string(&mut read).unwrap();
    let written = read.lines().filter(|it| it.contains("flow_id")).count();
    ended.says(&format!(
        "9,000: {written} written, 8,{} lost",
        1000 - written
    ));
}

#[test]
fn rotation_under_traffic_loses_and_doubles_nothing() {
    isolated(|| {
        let sandbox = Sandbox::default();
        let sensor = Running::start(sandbox.command(&format!("{LIVE} --alerts eve.json")));
        let rotate = |number: u16| {
            fs::rename(sandbox.path("eve.json"), sandbox.path(&format!("{number}"))).unwrap();
            sensor.signal(libc::SIGHUP);
        };
        for round in 0..10 {
            let first = 1 + 300 * round;
            attack(first..first + 100);
            rotate(round);
            attack(first + 100..first + 300);
            sensor.hears("reopened eve.json");
        }
        await_books(|it| it.written == 3000);
        // With no alert to write, too.
        rotate(10);
        sensor.hears("reopened eve.json");
        assert_eq!(sandbox.read("eve.json"), "");

        // As logrotate's copytruncate does, with a signal and without.
        for round in [11, 12] {
            let first = 3001 + 100 * (round - 11);
            attack(first..first + 100);
            await_books(|it| it.written == first + 99);
            sandbox.write(&format!("{round}"), sandbox.read("eve.json"));
            sandbox.write("eve.json", "");
            if round == 12 {
                sensor.signal(libc::SIGHUP);
            }
        }
        attack(3201..3301);
        await_books(|it| it.written == 3300);
        stop(sensor).exits(0);
        let names = (0..=12).map(|it| it.to_string()).chain(["eve.json".into()]);
        let all = names.flat_map(|name| numbers(&sandbox.read(&name)));
        assert!(all.eq(1..3301));
    });
}

#[test]
fn a_failed_reopen_keeps_the_old_file() {
    let sandbox = Sandbox::default();
    let arguments = "-r - --rules my.re --alerts eve.json --stats-json stats.json";
    let mut sensor = Running::start(sandbox.command(arguments));
    fs::rename(sandbox.path("eve.json"), sandbox.path("old")).unwrap();
    fs::create_dir(sandbox.path("eve.json")).unwrap();
    sensor.signal(libc::SIGHUP);
    sensor.hears("cannot reopen eve.json, so alerts still go to the old file: Is a directory");
    sensor.feed(&Capture::default().udp("attack").bytes);
    drop(sensor.child.stdin.take());
    sensor.wait().exits(0);
    assert_eq!(numbers(&sandbox.read("old")), [53]);
    assert_eq!(
        sandbox.json("stats.json")["regcam_alert_reopen_failures_total"],
        1
    );
}

#[test]
fn the_next_start_cuts_off_a_torn_alert_and_nothing_else() {
    let sandbox = Sandbox::default();
    sandbox.write("a.pcap", &Capture::default().udp("attack").bytes);
    for format in ["eve", "fast"] {
        let command = format!("-r a.pcap --rules my.re --format {format}");
        let line = sandbox.run(&command).stdout;
        let restart = |content: &str, note: &str| {
            sandbox.write("log", content);
            sandbox
                .run(&format!("{command} --alerts log"))
                .exits(0)
                .says(note);
            sandbox.read("log")
        };
        let torn = format!("{line}{}", &line[..60]);
        let cut = "note: log ended in a torn alert; 60 bytes cut off";
        assert_eq!(restart(&torn, cut), line.repeat(2));
        assert_eq!(restart(&line[..60], cut), line);
        let kept = "note: log ends without a line break";
        assert_eq!(restart("my\nnotes", kept), format!("my\nnotes\n{line}"));

        sandbox.write("log", &torn);
        let appended = File::options().append(true).open(sandbox.path("log"));
        Ended::of(sandbox.command(&command).stdout(appended.unwrap())).says("60 bytes cut off");
        assert_eq!(sandbox.read("log"), line.repeat(2));
    }
}

#[test]
fn a_line_that_another_sensor_is_writing_is_not_torn() {
    let sandbox = Sandbox::default();
    sandbox.write("a.pcap", Capture::default().bytes);
    let _first = Running::start(sandbox.command("-r - --rules my.re --alerts log"));
    let begun = r#"{"timestamp":"2023"#;
    sandbox.write("log", begun);
    sandbox.run("-r a.pcap --rules my.re --alerts log").exits(0);
    assert_eq!(sandbox.read("log"), begun);
}

#[test]
fn wrong_uses_of_kafka_are_explained() {
    let sandbox = Sandbox::default();
    let run = |flags: &str| sandbox.run(&format!("-r - --rules my.re {flags}"));
    run("--alerts kafka://127.0.0.1/t")
        .exits(2)
        .says("needs a port");
    run("--kafka-config my.re")
        .exits(2)
        .says("needs --alerts kafka://");
    let address = "--alerts kafka://127.0.0.1:1/t";
    run(&format!("{address} --format fast"))
        .exits(2)
        .says("only --format eve");
    if !cfg!(feature = "kafka") {
        run(address).exits(1).says("--features kafka");
    }
}
