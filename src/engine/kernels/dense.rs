//! Full rows over a bank's own alphabet.
//!
//! Text keeps thousands of states in use. A packed row spreads a state's transitions over a dozen
//! cache lines and takes three loads; here it is two or three lines and one load.

use super::lockstep::{Lanes, on_huge_pages};

/// Few enough for their states and the cursors to stay in registers.
const LANES: usize = 10;

pub struct Dense {
    letter_of: [u8; 256],
    letters: usize,
    next: Box<[u16]>,
    /// States from this one on have actions.
    first_marked: u16,
}

impl Dense {
    /// Panics unless every letter and state is in bounds, which `walk` relies on.
    pub fn new(letter_of: [u8; 256], letters: usize, next: &[u16], first_marked: u16) -> Self {
        assert!(
            letter_of
                .iter()
                .all(|&letter| usize::from(letter) < letters)
        );
        assert!(
            next.iter()
                .copied()
                .max()
                .is_some_and(|last| (usize::from(last) + 1) * letters <= next.len())
        );
        Self {
            letter_of,
            letters,
            next: on_huge_pages(next),
            first_marked,
        }
    }
}

impl Lanes for Dense {
    type State = u16;
    const LANES: usize = LANES;

    #[inline(always)]
    fn step(&self, state: u16, byte: u8) -> u16 {
        self.next
            [usize::from(state) * self.letters + usize::from(self.letter_of[usize::from(byte)])]
    }

    #[inline(always)]
    fn is_marked(&self, state: u16) -> bool {
        state >= self.first_marked
    }

    fn walk<const LENGTH: usize>(&self, start: u16, input: &[u8], trace: &mut [u16]) {
        let (input, trace) = (&input[..LANES * LENGTH], &mut trace[..LANES * LENGTH]);
        assert!((usize::from(start) + 1) * self.letters <= self.next.len());
        let mut states = [usize::from(start); LANES];
        for at in 0..LENGTH {
            for (lane, state) in states.iter_mut().enumerate() {
                let place = lane * LENGTH + at;
                let letter = usize::from(self.letter_of[usize::from(input[place])]);
                // SAFETY: the state is `start` or comes from the table, so by the checks above and
                // in `new` it has a whole row. The volatile write keeps the lanes scalar.
                unsafe {
                    let next = *self.next.get_unchecked(*state * self.letters + letter);
                    std::ptr::write_volatile(&mut trace[place], next);
                    *state = next.into();
                }
            }
        }
    }
}
