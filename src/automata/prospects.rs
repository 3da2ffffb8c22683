//! Which nodes the heads set out for in ordinary traffic, by chance or by a stock phrase.

use std::rc::Rc;

use super::label::Label;
use super::plan::Plan;
use super::positions::SOURCES;
use crate::everyday::EVERYDAY;

/// A string that is less unlikely than this comes up by chance.
const CHANCE_BITS: f32 = 20.0;
/// Before a gap that nothing ends, once in a whole stream is enough.
const LASTING_BITS: f32 = 28.0;
/// The places in the phrases that are tried in all, which bounds time and memory.
const MOST_TRIES: usize = 1 << 24;

/// The ways to a node's end, from the start or from the last gap that is commonly open.
#[derive(Clone)]
struct Prospect {
    /// How unlikely the likeliest is.
    bits: f32,
    /// Where they end in the phrases.
    ends: Rc<[u16]>,
}

/// Where the label ends in `text` if it starts at one of `begins`, which are in order.
fn ends_of(label: &Label, text: &[u8], begins: &[u16]) -> Rc<[u16]> {
    let (mut ends, mut fits_until, mut untold) = (Vec::new(), 0, 0);
    for begin in begins.iter().copied().map(usize::from) {
        let most = label.bounds.max.map_or(text.len(), |max| max as usize);
        fits_until = begin.max(fits_until);
        let ahead = &text[fits_until..text.len().min(begin + most)];
        fits_until += (ahead.iter().take_while(|&&it| label.class.contains(it))).count();
        let first = untold.max(begin + label.bounds.min as usize);
        ends.extend((first..fits_until + 1).map(|end| end as u16));
        untold = ends.last().map_or(0, |&end| usize::from(end) + 1);
    }
    ends.into()
}

/// For each node, whether ordinary traffic gets as far as its beginning.
pub fn commonly_begun(plan: &Plan) -> Vec<bool> {
    let (text, mut tries) = (EVERYDAY.concat(), 0);
    let anywhere = Prospect {
        bits: 0.0,
        ends: (0..text.len() as u16).collect(),
    };
    let nowhere: Rc<[u16]> = Rc::new([]);
    let mut after = vec![anywhere.clone(); SOURCES as usize];
    let mut is_begun = vec![true; SOURCES as usize];
    for node in SOURCES..plan.graph.nodes.len() as u32 {
        let label = plan.graph.label(node);
        let before = plan.graph.node(node).before.iter();
        let before = before.filter_map(|&from| Some((from, after.get(from as usize)?)));
        let mut begins = Vec::new();
        for (_, way) in before.clone() {
            tries += way.ends.len();
            begins.extend(way.ends.iter().take_while(|_| tries <= MOST_TRIES));
        }
        begins.sort();
        let most = if label.is_lasting() {
            LASTING_BITS
        } else {
            CHANCE_BITS
        };
        let is_common = !begins.is_empty() || before.clone().any(|it| it.1.bits < most);
        let bits = before.map(|(from, it)| it.bits + plan.surprise(from, node));
        let own = match is_common && plan.is_cut(node) {
            true => anywhere.clone(),
            false => Prospect {
                bits: bits.fold(f32::INFINITY, f32::min),
                ends: match begins.is_empty() {
                    true => nowhere.clone(),
                    false => ends_of(label, &text, &begins),
                },
            },
        };
        is_begun.push(is_common);
        after.push(own);
    }
    is_begun
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::byteset::ByteSet;
    use crate::image::Bounds;

    #[test]
    fn a_label_ends_wherever_a_run_of_its_class_from_a_beginning_does() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..500 {
            let text = Vec::from_iter((0..40).map(|_| rng.u8(..4).min(1)));
            let begins = Vec::from_iter((0..=40).filter(|_| rng.u8(..4) == 0));
            let min = rng.u32(..4);
            let max = rng.bool().then(|| min + rng.u32(1..4));
            let label = Label::run(ByteSet::single(1), Bounds { min, max });
            let leads_to = |begin: u16, end: u16| {
                text.get(begin.into()..end.into()).is_some_and(|run| {
                    (min..=max.unwrap_or(99)).contains(&(run.len() as u32)) && !run.contains(&0)
                })
            };
            let wanted = (0..=40).filter(|&end| begins.iter().any(|&it| leads_to(it, end)));
            assert_eq!(*ends_of(&label, &text, &begins), Vec::from_iter(wanted));
        }
    }
}
