//! Where a state that mostly loops can be left for good.

use super::rows::{Row, Transitions};
use crate::byteset::ByteSet;
use crate::engine::kernels::Lookahead;
use crate::image::{MOST_PROBES, Probe};
use crate::likelihood;

/// A state that is left more often than this is left too soon for a search to pay.
const LIKELIEST_EXIT: f32 = 0.12;
/// An exit this rare needs no further probe.
const RARE_EXIT: f32 = 0.002;
const FEWEST_LOOPS: usize = 48;
const MOST_PAIRS: usize = 64;

/// The bytes on which a row does not lead back to its state, unless it hardly ever does.
fn leaving(transitions: &Transitions, row: &Row, fewest_loops: usize) -> Option<ByteSet> {
    let full = transitions.in_full(row);
    let loops = full.iter().filter(|&&next| next == row.state).count();
    let leaves = |byte: &u8| full[usize::from(*byte)] != row.state;
    (loops >= fewest_loops).then(|| (0..=255).filter(leaves).collect())
}

/// For a state that counts, whose next rows depend on its queues.
pub fn by_first_byte(transitions: &Transitions, row: &Row) -> Option<Lookahead> {
    let class = leaving(transitions, row, 1)?;
    Some(Lookahead::new(&[Probe { offset: 0, class }]))
}

/// Follows each exit beside the walk that starts a byte later. Once the two meet, with no stop on
/// the way, the exit has made no difference, and so may be skipped.
pub fn looking_ahead(
    transitions: &Transitions,
    row: &Row,
    stops: impl Fn(u32) -> bool,
) -> Option<Lookahead> {
    let class = leaving(transitions, row, FEWEST_LOOPS)?;
    let in_full = |state: u32| transitions.in_full(&transitions.rows[state as usize]);
    let full = transitions.in_full(row);
    let mut pairs: Vec<(u32, u32)> = class
        .iter()
        .map(|byte| (full[usize::from(byte)], row.state))
        .collect();
    let (mut probes, mut chance) = (
        vec![Probe { offset: 0, class }],
        likelihood::on_average(&class),
    );
    for offset in 1..MOST_PROBES as u8 {
        pairs.sort_unstable();
        pairs.dedup();
        if chance < RARE_EXIT
            || pairs.len() > MOST_PAIRS
            || pairs.iter().any(|pair| stops(pair.0) || stops(pair.1))
        {
            break;
        }
        let mut class = ByteSet::EMPTY;
        for (with, without) in std::mem::take(&mut pairs) {
            for (byte, pair) in (0..=255).zip(in_full(with).into_iter().zip(in_full(without))) {
                if pair.0 != pair.1 {
                    class.insert(byte);
                    pairs.push(pair);
                }
            }
        }
        if class != ByteSet::ALL {
            chance *= likelihood::on_average(&class);
            probes.push(Probe { offset, class });
        }
    }
    (chance <= LIKELIEST_EXIT).then(|| Lookahead::new(&probes))
}
