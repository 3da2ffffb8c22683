//! Turns the busy rules' position automata into the steps of a circuit.

use crate::automata::{ANYWHERE, Graph, Label, START, components};
use crate::byteset::ByteSet;
use crate::image::{Action, Image, LONGEST_STEP, Shape, Step};

/// A run of no more bytes than this is quicker as a string.
const LONGEST_SPELLED: u32 = 2;

/// The steps that match what the label does, one after another.
fn shapes(label: &Label) -> Vec<Shape> {
    let (class, min) = (label.class, label.bounds.min);
    let parts = |count: u32| {
        let starts = (0..count).step_by(LONGEST_STEP);
        starts.map(move |start| (count - start).min(LONGEST_STEP as u32))
    };
    let required = parts(min).map(|count| match count {
        ..=LONGEST_SPELLED => Shape::String(vec![class; count as usize]),
        _ => Shape::Exactly(class, count as u8),
    });
    let optional = parts(label.bounds.max.map_or(0, |max| max - min));
    required
        .chain(optional.map(|count| Shape::AtMost(class, count as u8)))
        .chain(label.bounds.max.is_none().then_some(Shape::Any(class)))
        .collect()
}

/// `graph` has no counted groups, and `image` has its `lead`.
pub fn steps(graph: &Graph, image: &Image) -> Vec<Step> {
    let mut steps = Vec::from(
        [ByteSet::EMPTY, ByteSet::ALL].map(|class| Step::new(Shape::Any(class), Vec::new())),
    );
    // For each node its last step, and for each first step its node.
    let (mut lasts, mut firsts) = (vec![START; graph.nodes.len()], Vec::new());
    lasts[ANYWHERE as usize] = ANYWHERE;
    let order = components(graph.nodes.len(), |node| &graph.nodes[node].next).concat();
    let mut previous = START;
    for at in order.into_iter().filter(|&at| at > ANYWHERE) {
        let (node, before) = (graph.node(at), graph.node(previous));
        let goes_on =
            node.before[..] == [previous] && before.next.len() == 1 && before.accepts.is_empty();
        for (index, shape) in shapes(graph.label(at)).into_iter().enumerate() {
            let last = steps.len() - 1;
            match (&mut steps[last].shape, shape) {
                (Shape::String(string), Shape::String(more))
                    if (goes_on || index > 0) && string.len() + more.len() <= LONGEST_STEP =>
                {
                    string.extend(more)
                }
                (_, shape) => {
                    firsts.extend((index == 0).then_some((last + 1, node)));
                    steps.push(Step::new(shape, vec![last as u32]));
                }
            }
            if let Some(step) = steps.last_mut() {
                step.confirms |= node.confirms;
            }
        }
        let last = steps.len() - 1;
        (lasts[at as usize], previous) = (last as u32, at);
        for report in &node.accepts {
            match report.when.needs_end() {
                true => steps[last].on_end.push(Action::from(*report)),
                false => steps[last].on_arrival.push(Action::from(*report)),
            }
        }
    }
    for (step, node) in firsts {
        steps[step].after = node.before.iter().map(|&it| lasts[it as usize]).collect();
    }
    trust_the_lead(&mut steps, image);
    steps
}

/// Clears `confirms` where every stream keeps enough bytes anyway.
fn trust_the_lead(steps: &mut [Step], image: &Image) {
    let spare = image.lead.others.saturating_sub(image.most_behind() + 1);
    // The most bytes outside the lead's loops up to each step's end. Those not yet known are on a loop.
    let mut others = vec![u32::MAX; steps.len()];
    others[..=ANYWHERE as usize].fill(0);
    for (index, step) in steps.iter_mut().enumerate().skip(ANYWHERE as usize + 1) {
        let is_looping = |class: &ByteSet| class.is_subset(&image.lead.looping);
        let own = match step.shape.classes().iter().all(is_looping) {
            true => 0,
            false => step.shape.length().map_or(u32::MAX, |length| length as u32),
        };
        let before = step.after.iter().map(|&it| others[it as usize]).max();
        others[index] = before.unwrap_or(0).saturating_add(own);
        step.confirms &= others[index] > spare;
    }
}
