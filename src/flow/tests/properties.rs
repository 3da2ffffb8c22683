//! Seeded random traffic.

use std::time::Duration;

use fastrand::Rng;

use super::*;

fn letters(random: &mut Rng, most: usize) -> String {
    (0..random.usize(1..=most))
        .map(|_| random.lowercase())
        .collect()
}

/// One character for each byte of the stream, with `_` for those in holes.
fn spell_out(transcript: &str) -> String {
    let parts = transcript.split(['[', ']']).enumerate();
    parts
        .map(|(at, part)| {
            if at % 2 == 0 {
                part.into()
            } else {
                "_".repeat(part.parse().unwrap())
            }
        })
        .collect()
}

#[test]
fn reassembly_agrees_with_a_model_of_single_bytes() {
    for seed in 0..3000 {
        let mut random = Rng::with_seed(seed);
        let first = if random.bool() {
            random.u32(..)
        } else {
            random.u32(..100).wrapping_neg()
        };
        let mut wire = Wire::new();
        wire.client(first.wrapping_sub(1), SYN, "");
        let mut model: Vec<Option<char>> = Vec::new();
        let mut sent = 0;
        for _ in 0..random.usize(1..40) {
            let (start, text) = (random.usize(..100), letters(&mut random, 20));
            let missing = if random.u8(..8) == 0 {
                random.usize(1..6)
            } else {
                0
            };
            wire.cut(first.wrapping_add(start as u32), &text, missing as u32);

            let bytes = text + &"_".repeat(missing);
            sent += bytes.len();
            model.resize(model.len().max(start + bytes.len()), None);
            for (known, byte) in model[start..].iter_mut().zip(bytes.chars()) {
                known.get_or_insert(byte);
            }
            let in_order: String = model.iter().map_while(|&byte| byte).collect();
            let so_far = wire.table.reader.streams.first().map_or("", |it| &it.text);
            assert_eq!(spell_out(so_far), in_order, "seed {seed}");
        }
        let whole: String = model.iter().map(|byte| byte.unwrap_or('_')).collect();
        assert_eq!(
            spell_out(&wire.end().table.reader.streams[0].text),
            format!("{whole}$"),
            "seed {seed}"
        );

        let count = |wanted| model.iter().filter(|&&byte| byte == wanted).count() as u64;
        wire.counts(Reason::Hole, count(None))
            .counts(Reason::SnapLength, count(Some('_')));
        wire.counts(
            Counter::ResentBytes,
            (sent - model.iter().flatten().count()) as u64,
        );
        assert_eq!(wire.table.counts.payload(), model.len() as u64);
    }
}

/// Any flags and numbers on a few ports, as (milliseconds since the last, headers, payload).
fn chaos(random: &mut Rng) -> Vec<(u64, Headers, String)> {
    let number = |random: &mut Rng| {
        random.u32(..60).wrapping_add(
            *random
                .choice(&[0, 0, 0, 0, 0, 1 << 20, 1 << 31, u32::MAX - 30])
                .unwrap(),
        )
    };
    let packet = |_| {
        let flags = *random
            .choice(&[
                0,
                ACK,
                ACK,
                ACK,
                ACK,
                ACK,
                SYN,
                SYN | ACK,
                FIN | ACK,
                RST,
                0xff,
            ])
            .unwrap();
        let (seq, ack) = (number(random), number(random));
        let mut headers = headers(random.u16(1000..1004), random.bool(), seq, ack, flags);
        headers.missing = random.u32(..20).saturating_sub(17);
        let payload = if random.bool() {
            letters(random, 6)
        } else {
            String::new()
        };
        (random.u64(..20).pow(2) / 20, headers, payload)
    };
    (0..400).map(packet).collect()
}

fn short_timeouts() -> Limits {
    Limits {
        timeout: Duration::from_millis(100),
        half_open_timeout: Duration::from_millis(40),
        closed_timeout: Duration::from_millis(30),
        hole_timeout: Duration::from_millis(50),
        acked_hole_timeout: Duration::from_millis(10),
        ..Limits::default()
    }
}

#[test]
fn streams_do_not_depend_on_when_timeouts_are_checked() {
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let packets = chaos(&mut random);
        let [never, sometimes, always] = [0.0, 0.2, 1.0].map(|chance| {
            let mut wire = Wire::with(short_timeouts());
            for (pause, headers, payload) in &packets {
                wire.now += pause * MILLISECOND;
                if random.f64() < chance {
                    wire.wait(0);
                }
                wire.send(*headers, payload);
            }
            wire.end().table.reader.streams.sort();
            (wire.table.reader.streams, wire.table.counts)
        });
        assert!(never == sometimes && never == always, "seed {seed}");
    }
}

#[test]
fn any_traffic_stays_within_the_limits_and_is_accounted_for() {
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let limits = Limits {
            flows: random.usize(1..5),
            flow_memory: random.usize(..2000),
            reorder_memory: random.usize(..4000),
            reorder_stream_memory: random.usize(..2000),
            ..short_timeouts()
        };
        let mut wire = Wire::with(limits);
        for (pause, headers, payload) in chaos(&mut random) {
            let table = &wire.wait(pause).send(headers, &payload).table;
            table.audit();
            assert!(table.flows() <= limits.flows, "seed {seed}");
            assert!(table.flow_memory() <= limits.flow_memory, "seed {seed}");
            assert!(
                table.reorder_memory() <= limits.reorder_memory,
                "seed {seed}"
            );
        }
        let table = &wire.end().table;
        let fed = table
            .reader
            .streams
            .iter()
            .flat_map(|it| it.text.matches(char::is_lowercase));
        assert_eq!(table.counts.inspected, fed.count() as u64, "seed {seed}");
    }
}
