//! What only a live source or a failing sink brings out.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use etherparse::PacketBuilder;

use super::*;
use crate::capture::{Event, FileSource};
use crate::compile;
use crate::detect::Bundle;

const PATIENCE: Duration = Duration::from_secs(60);

/// Plays frames as an interface would, then stays idle while its clock runs on.
struct Interface<F> {
    frames: FileSource,
    _file: tempfile::NamedTempFile,
    now: u64,
    /// Called at each idle tick; false ends the input.
    goes_on: F,
}

impl<F: FnMut() -> bool> Interface<F> {
    /// Sends each payload at its sequence number on one TCP connection.
    fn new(segments: impl IntoIterator<Item = (u32, Vec<u8>)>, goes_on: F) -> Self {
        const RAW_IP: u32 = 101;
        let mut bytes = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, RAW_IP]
            .map(u32::to_le_bytes)
            .concat();
        for (seq, payload) in segments {
            let packet =
                PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64).tcp(1000, 80, seq, 1);
            let length = packet.size(payload.len()) as u32;
            bytes.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
            packet.write(&mut bytes, &payload).unwrap();
        }
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&bytes).unwrap();
        let frames = FileSource::open(&[file.path().into()], None).unwrap();
        Self {
            frames,
            _file: file,
            now: 0,
            goes_on,
        }
    }
}

impl<F: FnMut() -> bool + Send> Source for Interface<F> {
    fn next_batch(&mut self) -> Event<'_> {
        match self.frames.next_batch() {
            Event::End if (self.goes_on)() => {
                self.now += 50_000_000;
                Event::Idle {
                    now: Some(self.now),
                }
            }
            event => event,
        }
    }
}

impl<F: Fn(&[Alert]) -> io::Result<()> + Sync> AlertSink for F {
    fn accept(&self, _: &Rules, alerts: &[Alert], _scratch: &mut Vec<u8>) -> io::Result<()> {
        self(alerts)
    }
}

fn discard(_: &[Alert]) -> io::Result<()> {
    Ok(())
}

/// A sensor with the one rule `/attack/`.
#[derive(Default)]
struct Sensor {
    settings: Settings,
    stats: Arc<Stats>,
    stop: AtomicBool,
}

impl Sensor {
    fn with_workers(workers: usize) -> Self {
        let mut sensor = Self::default();
        sensor.settings.workers = workers;
        sensor
    }

    fn run(&self, mut source: impl Source, sink: impl AlertSink) -> io::Result<Snapshot> {
        let rules = [crate::rules::from_pattern(b"attack", "").unwrap()];
        let image = compile::compile(&rules, &compile::Options::default())
            .unwrap()
            .image;
        let bundle = Bundle {
            image,
            ..Bundle::default()
        };
        let rules = Rules::new(bundle, Default::default(), Default::default(), None).unwrap();
        run(
            vec![&mut source],
            &Shelf::new(rules, self.stats.clone()),
            &self.settings,
            &sink,
            &self.stats,
            &self.stop,
        )?;
        Ok(self.stats.snapshot())
    }
}

fn attack_behind_a_hole() -> [(u32, Vec<u8>); 2] {
    [(0, b"a".into()), (5, b"attack".into())]
}

/// Keeps an interface idle until `done`.
fn until(done: impl Fn() -> bool) -> impl FnMut() -> bool {
    let start = Instant::now();
    move || {
        assert!(start.elapsed() < PATIENCE);
        !done()
    }
}

#[test]
fn holes_and_flows_time_out_on_a_quiet_link() {
    for workers in [1, 2] {
        let sensor = Sensor::with_workers(workers);
        let timed_out = || {
            let now = sensor.stats.snapshot();
            (
                now.all_alerts(),
                now.flows,
                now.counts[Counter::FlowsTimedOut],
            ) == (1, 0, 1)
        };
        let totals = sensor.run(
            Interface::new(attack_behind_a_hole(), until(timed_out)),
            discard,
        );
        assert_eq!(totals.unwrap().counts[Reason::Hole], 4);
    }
}

#[test]
fn a_stop_takes_in_what_was_captured_and_flushes_it() {
    for workers in [1, 2] {
        let sensor = Sensor::with_workers(workers);
        sensor.stop.store(true, Ordering::Relaxed);
        let totals = sensor
            .run(
                Interface::new(attack_behind_a_hole(), until(|| false)),
                discard,
            )
            .unwrap();
        assert_eq!(
            (totals.packets, totals.all_alerts(), totals.flows),
            (2, 1, 0)
        );
    }
}

#[test]
fn a_failing_sink_stops_the_run_with_its_error() {
    for workers in [1, 2] {
        let interface = Interface::new([(0, b"attack".into())], until(|| false));
        let full = |_: &[Alert]| Err(io::ErrorKind::StorageFull.into());
        let error = Sensor::with_workers(workers)
            .run(interface, full)
            .unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }
}

#[test]
fn packets_for_a_stalled_worker_are_dropped_and_counted() {
    const PACKETS: u32 = 5000;
    let mut sensor = Sensor::with_workers(2);
    sensor.settings.queue_memory = 1;
    // The worker stalls on the first packet's alert until every packet has been read.
    let (release, released): (Sender<()>, Receiver<()>) = bounded(1);
    let stall = |_: &[Alert]| released.recv_timeout(PATIENCE).map_err(io::Error::other);
    let segments = (0..PACKETS).map(|number| (number * 1200, b"attack".repeat(200)));
    let totals = sensor
        .run(
            Interface::new(segments, || release.send(()).is_err()),
            stall,
        )
        .unwrap();
    assert!(totals.queue_drops > 0);
    assert_eq!(totals.packets + totals.queue_drops, u64::from(PACKETS));
    assert_eq!(totals.counts.inspected, totals.packets * 1200);
    assert_eq!(totals.capture_bytes, totals.packets * 1240);
}

#[test]
fn ticks_wait_for_the_slowest_worker() {
    let stats = Stats::default();
    let rounds = Rounds::new(&stats, 2);
    let (mut seen, mut others) = (Vec::new(), Vec::new());
    let mut workers = [rounds.join(&mut seen), rounds.join(&mut others)];
    let ticks = [0, 0, 0, 1, 1, 1, 0, 1, 0].map(|worker| {
        workers[worker].tick(Moment::default()).unwrap();
        stats.snapshot().ticks
    });
    assert_eq!(ticks, [0, 0, 0, 1, 1, 1, 2, 2, 3]);
}

#[test]
fn a_million_flows_fit_in_300_mib() {
    let each = crate::flow::Table::<inspector::Inspector<()>>::BYTES_PER_FLOW;
    assert!(each * 1_000_000 <= 300 << 20, "{each} bytes a flow");
}
