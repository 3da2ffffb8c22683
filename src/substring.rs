//! Finds one string in the bytes that a flagged rule is held against: a content, or a back-reference's text.

use memchr::memmem;
use wide::u8x32;

use crate::likelihood;

/// Places tested at once.
const BLOCK: usize = 32;
/// With this many places, it pays to test the needle's rarest bytes rather than its ends.
const MANY_PLACES: usize = 1024;
/// After this many false alarms, a search that minds case goes on in a way that is surely linear.
const MOST_FALSE_ALARMS: u32 = 32;

/// Two places in the needle.
fn rarest_pair(needle: &[u8]) -> [usize; 2] {
    let share = |at: &usize| likelihood::of_byte(needle[*at].to_ascii_lowercase()).to_bits();
    let first = (0..needle.len()).min_by_key(share).unwrap_or(0);
    let others = (0..needle.len()).filter(|&at| needle[at] != needle[first]);
    [first, others.min_by_key(share).unwrap_or(needle.len() - 1)]
}

#[inline]
pub fn find(needle: &[u8], nocase: bool, haystack: &[u8]) -> Option<usize> {
    let places = haystack.len().checked_sub(needle.len())? + 1;
    let last = needle.len().checked_sub(1)?;
    let pair = match places < MANY_PLACES {
        true => [0, last],
        false => rarest_pair(needle),
    };
    let fold = if nocase { 0x20 } else { 0 };
    let wanted = pair.map(|at| needle[at] | fold);
    let [firsts, seconds] = pair.map(|at| &haystack[at..at + places]);
    let is_at = |at: usize| {
        let here = &haystack[at..at + needle.len()];
        here == needle || nocase && here.eq_ignore_ascii_case(needle)
    };
    if places < BLOCK {
        let fits = |at: usize| [firsts[at] | fold, seconds[at] | fold] == wanted;
        return (0..places).find(|&at| fits(at) && is_at(at));
    }
    let (fold, wanted) = (u8x32::splat(fold), wanted.map(u8x32::splat));
    let fitting = |(a, b): (&[u8; BLOCK], &[u8; BLOCK])| {
        let [a, b] = [a, b].map(|bytes| u8x32::new(*bytes) | fold);
        (a.simd_eq(wanted[0]) & b.simd_eq(wanted[1])).to_bitmask()
    };
    let mut false_alarms = 0;
    // Gives the answer, once that is known.
    let mut try_block = |start: usize, mut fitting: u32| {
        while fitting != 0 {
            let at = start + fitting.trailing_zeros() as usize;
            if is_at(at) {
                return Some(Some(at));
            }
            false_alarms += u32::from(!nocase);
            if false_alarms > MOST_FALSE_ALARMS {
                return Some(memmem::find(&haystack[at..], needle).map(|later| at + later));
            }
            fitting &= fitting - 1;
        }
        None
    };
    let blocks = firsts.as_chunks().0.iter().zip(seconds.as_chunks().0);
    for (index, fitting) in blocks.map(fitting).enumerate() {
        if fitting != 0
            && let Some(answer) = try_block(index * BLOCK, fitting)
        {
            return answer;
        }
    }
    // The last block overlaps the one before it, so as to be whole.
    try_block(
        places - BLOCK,
        fitting(firsts.last_chunk().zip(seconds.last_chunk())?),
    )?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_first_place_that_a_plain_search_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut found = 0;
        for round in 0..4000 {
            let (letters, nocase) = (&b"aA@`z\0"[..rng.usize(2..=6)], rng.bool());
            let lengths = [rng.usize(1..10), rng.usize(..[40, 100, 3000][round % 3])];
            let [needle, haystack] = lengths.map(|length| {
                (0..length)
                    .map(|_| letters[rng.usize(..letters.len())])
                    .collect::<Vec<_>>()
            });
            let is_needle = |it: &[u8]| it == needle || nocase && it.eq_ignore_ascii_case(&needle);
            let expected = haystack.windows(needle.len()).position(is_needle);
            assert_eq!(
                find(&needle, nocase, &haystack),
                expected,
                "{needle:?} {haystack:?}"
            );
            found += usize::from(expected.is_some());
        }
        assert!((1000..3500).contains(&found), "{found}");
    }
}
