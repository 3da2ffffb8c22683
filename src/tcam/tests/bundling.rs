use std::collections::HashSet;

use fastrand::Rng;

use crate::byteset::ByteSet;
use crate::tcam::bundle::{Bundle, complete, merge_bits, partial};
use crate::tcam::cube::Cube;

/// Rows are made of this many equal blocks, which keeps the search small.
const BLOCKS: usize = 8;

fn first_match(bundles: &[Bundle<u8>], byte: u8) -> Option<u8> {
    bundles
        .iter()
        .find(|bundle| bundle.cube.overlaps(Cube::single(byte)))
        .map(|bundle| bundle.next)
}

/// Breadth first over all lists of prefixes. A list is known by the blocks that it has decided, and
/// may grow by any prefix whose undecided blocks agree.
fn fewest_prefixes(blocks: &[u8; BLOCKS], own: u32) -> usize {
    let prefixes = [1, 2, 4, 8].into_iter().flat_map(|size| {
        (0..BLOCKS)
            .step_by(size)
            .map(move |at| ((1 << size) - 1) << at)
    });
    let (mut decided, mut length) = (HashSet::from([0u32]), 0);
    while !decided.iter().any(|decided| own & !decided == 0) {
        let grown = decided.iter().flat_map(|&decided| {
            let agrees = move |prefix: &u32| {
                let open = (0..BLOCKS).filter(|block| (prefix & !decided) >> block & 1 == 1);
                open.map(|block| blocks[block])
                    .collect::<HashSet<_>>()
                    .len()
                    == 1
            };
            prefixes
                .clone()
                .filter(agrees)
                .map(move |prefix| decided | prefix)
        });
        (decided, length) = (grown.collect(), length + 1);
    }
    length
}

#[test]
fn bundling_takes_the_fewest_prefixes() {
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let blocks: [u8; BLOCKS] = std::array::from_fn(|_| rng.u8(..3));
        let (row, own) = (
            std::array::from_fn(|byte| blocks[byte / 32]),
            rng.u32(..256),
        );
        assert_eq!(
            complete(&row, None).len(),
            fewest_prefixes(&blocks, 255),
            "{blocks:?}"
        );
        let bytes = (0..=255)
            .filter(|byte| own >> (byte / 32) & 1 == 1)
            .collect();
        assert_eq!(
            partial(&row, &bytes).len(),
            fewest_prefixes(&blocks, own),
            "{blocks:?} {own:08b}"
        );
    }
}

#[test]
fn bundled_and_merged_entries_decide_as_the_row_does() {
    let mut merged = 0;
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let (mut row, mut own) = ([0; 256], ByteSet::EMPTY);
        for _ in 0..rng.usize(..12) {
            let (mask, next, is_own) = (rng.u8(..) | rng.u8(..), rng.u8(..4), rng.bool());
            for byte in (Cube {
                value: rng.u8(..) & mask,
                mask,
            })
            .bytes()
            {
                row[usize::from(byte)] = next;
                own |= ByteSet::from_iter(is_own.then_some(byte));
            }
        }
        for (mut bundles, own) in [
            (complete(&row, rng.bool().then_some(1)), ByteSet::ALL),
            (partial(&row, &own), own),
        ] {
            merged += bundles.len();
            merge_bits(&mut bundles);
            merged -= bundles.len();
            for (byte, next) in (0..=255).zip(row) {
                let found = first_match(&bundles, byte);
                assert!(
                    found == Some(next) || (found.is_none() && !own.contains(byte)),
                    "seed {seed}"
                );
            }
        }
    }
    assert!(merged > 1000, "{merged}");
}

#[test]
fn both_cases_of_a_letter_take_one_entry() {
    let own = ByteSet::of(b"aAbB");
    let mut bundles = partial(
        &std::array::from_fn(|byte| (byte as u8).to_ascii_lowercase()),
        &own,
    );
    merge_bits(&mut bundles);
    let mut found: Vec<_> = bundles
        .iter()
        .map(|bundle| (bundle.cube.value, bundle.cube.mask, bundle.next))
        .collect();
    found.sort_unstable();
    assert_eq!(found, [(b'A', 0xdf, b'a'), (b'B', 0xdf, b'b')]);
}

#[test]
fn a_cover_is_exact() {
    let rng = &mut Rng::with_seed(1);
    for size in 0..300 {
        let set: ByteSet = (0..3 * size).map(|_| rng.u8(..)).collect();
        assert_eq!(
            Cube::cover(&set)
                .into_iter()
                .flat_map(Cube::bytes)
                .collect::<ByteSet>(),
            set
        );
    }
    assert_eq!(Cube::cover(&ByteSet::range(b'0'..=b'9')).len(), 2);
}
