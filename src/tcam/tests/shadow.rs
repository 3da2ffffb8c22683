use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use crate::tcam::shadow::{Code, Forest, Visit};

/// The paper's length: a Huffman tree over a node and its children, in which a join adds a bit.
fn huffman_bits(parents: &[Option<u32>], node: Option<u32>) -> u32 {
    let children = (0..parents.len() as u32).filter(|&child| parents[child as usize] == node);
    let weights = children
        .map(|child| huffman_bits(parents, Some(child)))
        .chain(node.map(|_| 0));
    let mut heap: BinaryHeap<_> = weights.map(Reverse).collect();
    loop {
        match (heap.pop().unwrap(), heap.pop()) {
            (_, Some(Reverse(heavier))) => heap.push(Reverse(heavier + 1)),
            (Reverse(bits), None) => return bits,
        }
    }
}

#[test]
fn figure_4_takes_three_bits() {
    let parents = [None, Some(0), Some(0), Some(0), Some(2), Some(3), Some(3)];
    let encoding = Forest::new(parents.into_iter()).encode();
    // As in the figure: ***, 001, 01*, 1**, 011, 101 and 110, but for which half is called 0.
    let open: Vec<u32> = encoding.codes.iter().map(|code| code.open_bits).collect();
    assert_eq!((encoding.bits, open), (3, vec![3, 0, 1, 2, 0, 0, 0]));
    let ids: Vec<u64> = encoding.codes.iter().map(|code| code.id).collect();
    assert_eq!(ids, [0b111, 0b110, 0b101, 0b010, 0b100, 0b000, 0b001]);
}

#[test]
fn codes_have_the_four_properties_and_the_fewest_bits() {
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let reach = rng.u32(1..40);
        let parent = |node: u32| {
            (node > 0 && rng.u8(..8) > 0).then(|| rng.u32(node.saturating_sub(reach)..node))
        };
        let parents: Vec<Option<u32>> = (0..seed as u32 % 30 + 1).map(parent).collect();
        let encoding = Forest::new(parents.iter().copied()).encode();
        assert_eq!(encoding.bits, huffman_bits(&parents, None).max(1));

        let matches = |id: u64, code: Code| id >> code.open_bits == code.id >> code.open_bits;
        let within = |inner: Code, outer: Code| {
            inner.open_bits <= outer.open_bits && matches(inner.id, outer)
        };
        let place = |node: u32| {
            encoding
                .walk
                .iter()
                .position(|visit| matches!(visit, Visit::Leave(left) if *left == node))
        };
        for (&p, one) in encoding.codes.iter().zip(0u32..) {
            assert!(
                p.id < 1 << encoding.bits && matches(p.id, p),
                "self-matching"
            );
            for (&q, other) in encoding
                .codes
                .iter()
                .zip(0..)
                .filter(|(_, other)| *other != one)
            {
                let defers = std::iter::successors(Some(one), |&node| parents[node as usize])
                    .any(|node| node == other);
                assert!(
                    p.id != q.id && !(within(p, q) && within(q, p)),
                    "uniqueness"
                );
                assert_eq!(within(p, q), defers, "deferment");
                assert_eq!(matches(p.id, q), defers, "non-interception");
                assert!(!defers || place(one) < place(other), "order");
            }
        }
    }
}
