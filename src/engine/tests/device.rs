//! `device` = `model`, in matches and in lookups, on the simulated core and whatever goes wrong.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use fastrand::Rng;

use super::generate::{self, Dialect};
use super::*;
use crate::compile::fit;
use crate::device::testing::{LARGE, SMALL, Trouble, device, serve};
use crate::device::{Device, Fault};
use crate::engine::{Sequel, Tally, offload};
use crate::tcam::{Stride, Ways};

const PATTERNS: [&str; 6] = [
    "jqz",
    "^ab+q",
    "zzq[^\\n]*qqj",
    "jjz\\s+[ab]+q",
    "qzq[^\\n]{200}j",
    "abba$",
];

/// For each stream, its pieces.
type Traffic<'a> = Vec<Vec<&'a [u8]>>;

fn engine(image: &Image, backend: Backend) -> Arc<Engine> {
    let settings = Settings {
        backend,
        ..Settings::default()
    };
    Engine::new(image.clone(), settings).unwrap()
}

fn scanner_on(device: &Arc<Device>, image: &Image) -> Scanner {
    let engine = engine(image, Backend::Device);
    offload(device, &[&engine]).unwrap();
    Scanner::new(engine)
}

/// Feeds the streams side by side, four pieces of each to a preview. `before` sees each preview's
/// number and sequels first.
fn run_with(
    scanner: &mut Scanner,
    traffic: &Traffic,
    mut before: impl FnMut(usize, &mut [Sequel]),
) -> (Vec<Vec<Match>>, Tally) {
    let mut streams: Vec<_> = traffic.iter().map(|_| Stream::default()).collect();
    let mut found = vec![Vec::new(); traffic.len()];
    for round in 0..traffic.iter().map(Vec::len).max().unwrap_or(0).div_ceil(4) {
        let (mut owners, mut payloads, mut sequels) = (Vec::new(), Vec::new(), Vec::new());
        for turn in 4 * round..4 * round + 4 {
            for (owner, pieces) in traffic.iter().enumerate().filter(|it| turn < it.1.len()) {
                let earlier = owners.iter().rposition(|&other| other == owner);
                sequels.push(earlier.map_or(Sequel::of(&streams[owner]), Sequel::OfPayload));
                owners.push(owner);
                payloads.push(pieces[turn]);
            }
        }
        before(round, &mut sequels);
        scanner.preview_on_device(&payloads, &sequels);
        for (index, (&owner, payload)) in owners.iter().zip(payloads).enumerate() {
            scanner.feed_previewed(&mut streams[owner], index, payload, &mut found[owner]);
        }
    }
    for (stream, found) in streams.iter_mut().zip(&mut found) {
        scanner.finish(stream, found);
    }
    (found, scanner.take_tally())
}

fn run(scanner: &mut Scanner, traffic: &Traffic) -> (Vec<Vec<Match>>, Tally) {
    run_with(scanner, traffic, |_, _| {})
}

fn on_model(image: &Image, traffic: &Traffic) -> (Vec<Vec<Match>>, Tally) {
    run(&mut Scanner::new(engine(image, Backend::Model)), traffic)
}

fn inputs(seed: u64, rules: &[Rule], streams: usize, size: usize) -> Vec<Vec<u8>> {
    let rng = &mut Rng::with_seed(seed);
    let stream = |_| {
        let stretches = std::iter::repeat_with(|| generate::input(rng, rules, 60));
        stretches.flatten().take(size).collect()
    };
    (0..streams).map(stream).collect()
}

fn in_pieces(inputs: &[Vec<u8>], size: usize) -> Traffic<'_> {
    inputs.iter().map(|it| it.chunks(size).collect()).collect()
}

/// Every match is reported, so that one that is lost or doubled anywhere shows.
fn sample(patterns: &[&str]) -> (Image, Vec<Vec<u8>>) {
    let rules = rules_of(patterns);
    let options = Options {
        every_match: true,
        ..Options::default()
    };
    (image_of(&rules, &options), inputs(1, &rules, 3, 3000))
}

/// Returns the device's tally.
#[track_caller]
fn agrees(scanner: &mut Scanner, image: &Image, traffic: &Traffic) -> Tally {
    let ((wanted, _), (found, tally)) = (on_model(image, traffic), run(scanner, traffic));
    assert!(wanted.concat().len() > 10);
    assert_eq!(found, wanted);
    tally
}

fn faults(tally: &Tally) -> Vec<Fault> {
    let met = tally.device.faults().filter(|&(_, count)| count > 0);
    met.map(|(fault, _)| fault).collect()
}

#[test]
fn random_rules_give_the_models_matches_and_lookups() {
    let (device, _) = device(LARGE);
    let (mut matches, mut counting) = (0, 0);
    for seed in random::seeds(60) {
        let rng = &mut Rng::with_seed(seed);
        let dialect = [Dialect::Signatures, Dialect::Regular][seed as usize % 4 / 3];
        let rules: Vec<_> = (0..rng.usize(1..6))
            .map(|_| generate::rule(rng, dialect))
            .collect();
        let options = Options {
            every_match: rng.bool(),
            stride: [None, Some(Stride::One)][rng.usize(..4) / 3],
            consolidate: [None, Some(Ways::Two), Some(Ways::Four)][rng.usize(..3)],
            ..Options::default()
        };
        let mut image = image_of(&rules, &options);
        if seed % 5 == 0 {
            let capacity = Some(2 * image.entries() as u32 + 100);
            let widened = Options {
                capacity,
                stride: None,
                ..options
            };
            image = image_of(&rules, &widened);
        }
        let inputs = inputs(seed, &rules, rng.usize(1..12), 400);
        let traffic = inputs.iter().map(|it| generate::cuts(rng, it)).collect();
        let (wanted, model) = on_model(&image, &traffic);
        let (found, tally) = run(&mut scanner_on(&device, &image), &traffic);
        assert_eq!(found, wanted, "seed {seed}");
        assert_eq!(tally.strides, model.strides, "seed {seed}");
        assert_eq!(faults(&tally), [], "seed {seed}");
        let counts = image.banks().any(|bank| !bank.counters.is_empty());
        if tally.device.fallback_bytes == 0 {
            assert_eq!(tally.device.lookups, model.strides.iter().sum::<u64>());
            counting += usize::from(counts);
        } else {
            assert!(counts, "seed {seed}");
        }
        matches += wanted.concat().len();
    }
    assert!(matches > 1000 && counting > 0, "{matches}, {counting}");
}

#[test]
fn eight_flows_keep_the_tcam_busy() {
    let rules = rules_of(&["jqz", "zzq[^\\n]*qqj", "a[bq]{3}z"]);
    let image = image_of(&rules, &Options::default());
    let mut scanner = scanner_on(&device(LARGE).0, &image);
    let mut lookups_a_cycle = |flows| {
        let inputs = inputs(2, &rules, flows, 8 * 1460);
        let traffic = in_pieces(&inputs, 1460);
        let counts = agrees(&mut scanner, &image, &traffic).device;
        let lookups: u64 = on_model(&image, &traffic).1.strides.iter().sum();
        assert_eq!((counts.lookups, counts.fallback_bytes), (lookups, 0));
        assert_eq!(counts.bytes, flows as u64 * 8 * 1460);
        counts.lookups as f64 / counts.busy_cycles as f64
    };
    let (four, eight) = (lookups_a_cycle(4), lookups_a_cycle(8));
    println!("{eight:.3} lookups a cycle with 8 flows, {four:.3} with 4");
    assert!(four < 0.8 && (0.9..=1.0).contains(&eight));
}

#[test]
fn tails_that_wake_often_share_their_round_trips() {
    let patterns = ["jjz", "qqz", "zjq", "zqj"].map(|it| format!("{it}{it}[^\\n]+?\\s+[ab]+q"));
    let (image, _) = sample(&patterns.each_ref().map(String::as_str));
    assert_eq!(image.tails.len(), 4);
    let lines = b"jjzjjz to abq\nqqzqqz and on\nzjqzjq - ab\nzqjzqj some bq\n";
    let inputs = vec![[&lines[..], &[b'-'; 400]].concat().repeat(24); 8];
    let traffic = in_pieces(&inputs, 1460);
    let counts = agrees(&mut scanner_on(&device(LARGE).0, &image), &image, &traffic).device;
    let lookups: u64 = on_model(&image, &traffic).1.strides.iter().sum();
    assert_eq!((counts.lookups, counts.fallback_bytes), (lookups, 0));
    assert!(counts.round_trips < 8 * 24 * 4 / 16, "{counts:?}");
    assert!(counts.lookups * 10 > counts.busy_cycles * 9, "{counts:?}");
}

#[test]
fn a_counter_is_walked_with_its_status_in_the_key() {
    let (image, _) = sample(&["qzq[^\\n]{1000}j"]);
    assert!(image.banks().any(|bank| !bank.counters.is_empty()));
    let mut scanner = scanner_on(&device(LARGE).0, &image);
    let counted = |length| [b"qzq", &vec![b'-'; length][..], b"j\n"].concat();
    let inputs = [999, 1000, 1001].map(counted);
    let (found, tally) = run(&mut scanner, &in_pieces(&inputs, 1460));
    assert_eq!(found.iter().map(Vec::len).collect::<Vec<_>>(), [0, 1, 0]);
    assert_eq!(tally.device.fallback_bytes, 0);
    assert!(tally.device.round_trips < 20, "{tally:?}");
}

/// Feeds a run of `z` until the tails' burst is spent, and then counts their round trips.
fn stays_in_budget(image: &Image) {
    let mut scanner = scanner_on(&device(LARGE).0, image);
    let inputs = [vec![b'z'; 10 * 1460]];
    agrees(&mut scanner, image, &in_pieces(&inputs, 1460));
    for (size, bytes_for_a_trip) in [(1460, 20), (16, 5)] {
        let counts = agrees(&mut scanner, image, &in_pieces(&inputs, size)).device;
        assert!(
            counts.round_trips < counts.bytes / bytes_for_a_trip,
            "{counts:?}"
        );
        assert!(counts.fallback_bytes > 0);
    }
}

#[test]
fn a_push_at_every_byte_costs_no_round_trip_for_each() {
    let (image, _) = sample(&["zzz[^\\n]{1000}z"]);
    assert!(image.banks().any(|bank| !bank.counters.is_empty()));
    stays_in_budget(&image);
}

#[test]
fn a_tail_woken_at_every_byte_costs_no_round_trip_for_each() {
    let (image, _) = sample(&["zzzz", "zzzz\\s+[ab]+q", "zzzz[ab][^\\n]*qqj", "zzzz[^z]+q"]);
    assert!(image.banks().all(|bank| bank.counters.is_empty()));
    stays_in_budget(&image);
}

#[test]
fn wrong_guesses_at_a_payloads_start_change_nothing() {
    let (image, inputs) = sample(&PATTERNS);
    let (traffic, rng) = (in_pieces(&inputs, 5), &mut Rng::with_seed(3));
    let mut scanner = scanner_on(&device(LARGE).0, &image);
    let (found, tally) = run_with(&mut scanner, &traffic, |_, sequels| {
        let index = rng.usize(..sequels.len());
        sequels[index] = match rng.u8(..3) {
            0 => Sequel::Unknown,
            1 if index > 0 => Sequel::OfPayload(rng.usize(..index)),
            _ => Sequel::OfNothing,
        };
    });
    assert_eq!(found, on_model(&image, &traffic).0);
    assert_eq!(tally.device.fallback_bytes, 0);
}

#[test]
fn banks_that_do_not_fit_run_in_software() {
    let (device, mut partly) = (device(SMALL).0, 0);
    for seed in random::seeds(12) {
        let rng = &mut Rng::with_seed(seed);
        let rules: Vec<_> = (0..rng.usize(4..16))
            .map(|_| generate::rule(rng, Dialect::Signatures))
            .collect();
        let whole = image_of(&rules, &Options::default());
        let (mut image, room) = (whole.clone(), device.geometry().room());
        fit(vec![&mut image], &Options::default(), Some(room)).unwrap();
        image.validate().unwrap();
        let inputs = inputs(seed, &rules, 4, 3000);
        // Some pieces are longer than the core's buffer.
        let traffic = in_pieces(&inputs, [40, 1021, 2500][seed as usize % 3]);
        let (found, tally) = run(&mut scanner_on(&device, &image), &traffic);
        assert_eq!(found, on_model(&whole, &traffic).0, "seed {seed}");
        assert!(faults(&tally).iter().all(|&it| it == Fault::EventQueueFull));
        let is_shared = tally.device.bytes > 0 && tally.device.fallback_bytes > 0;
        partly += usize::from(is_shared && image.entries() > room.rows);
    }
    assert!(partly > 0);
}

#[test]
fn a_full_event_queue_loses_and_doubles_nothing() {
    let (image, mut inputs) = sample(&["jqz", "zzz", "jjz\\s+"]);
    inputs[0].splice(700..700, [b'z'; 300]);
    inputs[1].splice(900..900, b"jjz".iter().chain(&[b' '; 300]).copied());
    let mut scanner = scanner_on(&device(SMALL).0, &image);
    let tally = agrees(&mut scanner, &image, &in_pieces(&inputs, 100));
    assert_eq!(faults(&tally), [Fault::EventQueueFull]);
    assert!(tally.device.fallback_bytes >= 300 && tally.device.bytes > 3000);
}

#[test]
fn software_finishes_what_a_fault_leaves_and_the_core_recovers() {
    let (image, inputs) = sample(&PATTERNS);
    let traffic = in_pieces(&inputs, 25);
    for (trouble, fault) in [
        (Trouble::LostJobs, Fault::Timeout),
        (Trouble::LostAnswer, Fault::Timeout),
        (Trouble::AllOnes, Fault::Timeout),
        (Trouble::FlippedReadBack, Fault::TableMismatch),
        (Trouble::GarbledEvents, Fault::BadAnswer),
    ] {
        let (device, switch) = device(LARGE);
        let mut scanner = scanner_on(&device, &image);
        let (found, tally) = run_with(&mut scanner, &traffic, |round, _| {
            switch.set((5..20).contains(&round).then_some(trouble));
        });
        assert_eq!(found, on_model(&image, &traffic).0, "{trouble:?}");
        assert_eq!(faults(&tally), [fault], "{trouble:?}");
        assert!(tally.device.bytes > 0 && tally.device.fallback_bytes > 0);
        let is_well = |_| {
            std::thread::sleep(Duration::from_millis(100));
            agrees(&mut scanner, &image, &traffic).device.fallback_bytes == 0
        };
        assert!((0..1000).any(is_well), "{trouble:?}");
    }
}

#[test]
fn a_table_that_reads_back_wrong_is_never_used() {
    let (image, inputs) = sample(&PATTERNS);
    let (device, switch) = device(LARGE);
    switch.set(Some(Trouble::FlippedRowBit));
    let mut scanner = scanner_on(&device, &image);
    let tally = agrees(&mut scanner, &image, &in_pieces(&inputs, 100));
    assert_eq!(faults(&tally), [Fault::TableMismatch]);
    assert_eq!((tally.device.bytes, tally.device.fallback_bytes), (0, 9000));
}

#[test]
fn new_tables_load_while_the_old_ones_run() {
    let (device, _) = device(LARGE);
    let sets = [&PATTERNS[..], &["bab", "zq+j", "^a.*qq"], &PATTERNS[2..]].map(sample);
    let check = |scanner: &mut Scanner, (image, inputs): &(Image, Vec<Vec<u8>>)| {
        let tally = agrees(scanner, image, &in_pieces(inputs, 50));
        assert_eq!((tally.device.fallback_bytes, faults(&tally)), (0, vec![]));
    };
    let mut old = scanner_on(&device, &sets[0].0);
    for swap in 0..4 {
        let (running, next) = (&sets[swap % 3], &sets[(swap + 1) % 3]);
        let (is_swapped, passes) = (AtomicBool::new(false), AtomicUsize::new(0));
        old = std::thread::scope(|scope| {
            let traffic = scope.spawn(|| {
                while !is_swapped.load(Ordering::Relaxed) {
                    passes.fetch_add(1, Ordering::Relaxed);
                    check(&mut old, running);
                }
                check(&mut old, running);
            });
            while passes.load(Ordering::Relaxed) == 0 {
                std::thread::yield_now();
            }
            let swapper = scope.spawn(|| {
                let mut new = scanner_on(&device, &next.0);
                check(&mut new, next);
                new
            });
            let new = swapper.join();
            is_swapped.store(true, Ordering::Relaxed);
            traffic.join().unwrap();
            let third = offload(&device, &[&engine(&next.0, Backend::Device)]);
            assert!(third.is_err_and(|error| error.to_string().contains("both")));
            new.unwrap()
        });
    }
}

#[test]
fn the_mapped_bus_drives_a_core_behind_a_file() {
    let (image, inputs) = sample(&PATTERNS[..4]);
    let traffic = in_pieces(&inputs, 40);
    let folder = tempfile::tempdir().unwrap();
    let (path, patience) = (folder.path().join("resource0"), Duration::from_secs(60));
    serve(SMALL, &path, || {
        // The second driver finds the core as the first left it.
        for _ in 0..2 {
            let device = Device::map(&path, patience).unwrap();
            let tally = agrees(&mut scanner_on(&device, &image), &image, &traffic);
            let lookups: u64 = on_model(&image, &traffic).1.strides.iter().sum();
            assert_eq!(
                (tally.device.lookups, tally.device.fallback_bytes),
                (lookups, 0)
            );
            let rival = Device::map(&path, patience).err().unwrap();
            assert!(format!("{rival:#}").contains("another process"));
        }
    });
}
