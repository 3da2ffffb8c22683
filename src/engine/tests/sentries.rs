//! Sentries do what their tails would, across pieces, holes and reloads.

use fastrand::Rng;

use super::*;

/// These fire early in most streams. Together they have more states than a stream has bits for.
const PATTERNS: [&str; 9] = [
    "\\x00{4}",
    "\\x00{4}",
    " ",
    "[\\x80-\\xff]",
    "e\\s+t",
    "e[^\\n]*t",
    "\\w{5}",
    "\\d\\d|e ",
    "\\x00\\x00[et]",
];

#[test]
fn sentries_agree_with_the_model_and_keep_streams_free_of_memory() {
    let (mut compared, mut without_memory) = (0, 0);
    for seed in seeds(60) {
        let rng = &mut Rng::with_seed(seed);
        let count = rng.usize(1..=PATTERNS.len());
        let rules = rules_of(&rng.choose_multiple(PATTERNS, count));
        let image = without_circuit(image_of(&rules, &Options::default()));
        let run = |engine: &Arc<Engine>, seed: u64| {
            let (rng, mut scanner) = (&mut Rng::with_seed(seed), Scanner::new(engine.clone()));
            let (mut stream, mut found) = (Stream::default(), Vec::new());
            for _ in 0..30 {
                let run = |_| [b"\0\0 \net7-\xe9"[rng.usize(..9)]].repeat(rng.usize(1..4));
                let piece = Vec::from_iter((0..3).flat_map(run));
                scanner.feed(&mut stream, &piece, &mut found);
                match rng.u8(..40) {
                    0..4 => scanner.skip(&mut stream, 5, &mut found),
                    4 => {
                        // The new rules may hold one whose twin has fired.
                        let offset = stream.offset();
                        let fired = scanner.release(stream, &mut found).into_iter();
                        stream = scanner.resume(offset, fired.filter(|&rule| rule != 0));
                    }
                    _ => {}
                }
            }
            (found, stream.heap_bytes())
        };
        let all = engines(&image);
        for _ in 0..10 {
            let stream = rng.u64(..);
            let (wanted, _) = run(&all[0], stream);
            for engine in &all[1..] {
                let (found, bytes) = run(engine, stream);
                assert_eq!(found, wanted, "seed {seed}, {:?}", engine.backend());
                compared += found.len();
                without_memory += usize::from(bytes == 0 && !found.is_empty());
            }
        }
    }
    let count = seeds(60).count();
    assert!(
        compared > 10 * count && without_memory > count,
        "{compared} and {without_memory}"
    );
}
