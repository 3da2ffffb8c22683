//! Self-loop unrolling: a root takes up to 7 bytes in one lookup.
//!
//! Its entries are repeated behind 1 to 6 open bytes. One of those can only be the first match if
//! every byte before its own fell to the default entry, which leads back to the root.

use crate::image::{Entry, MAX_STRIDE};

/// `table` must end with a default entry that loops back and has no actions.
pub fn unroll<T: Copy>(table: &mut Vec<(Entry, T)>) {
    let Some((default, root)) = table.pop() else {
        return;
    };
    let leaving = table.len();
    for skipped in 1..MAX_STRIDE as u8 {
        for at in 0..leaving {
            let (entry, next) = table[at];
            let (value, mask) = (entry.value << (8 * skipped), entry.mask << (8 * skipped));
            table.push((
                Entry {
                    value,
                    mask,
                    long: true,
                    stride: skipped + 1,
                    ..entry
                },
                next,
            ));
        }
    }
    table.push((
        Entry {
            long: true,
            stride: MAX_STRIDE as u8,
            ..default
        },
        root,
    ));
    table.push((default, root));
}
