//! Where in its buffer each content of a rule can lie.

use crate::signature::{Content, Inspection, Step, Value};

/// A content that must be present.
pub struct Placed<'a> {
    pub content: &'a Content,
    /// Its first and last possible start, if there is a last.
    pub starts: Option<[usize; 2]>,
    pub ends_buffer: bool,
}

fn constant(value: Value) -> Option<i64> {
    match value {
        Value::Constant(constant) => Some(constant.into()),
        Value::Variable(_) => None,
    }
}

/// `longest` bounds the buffer's size.
pub fn contents(inspection: &Inspection, longest: u32) -> impl Iterator<Item = Placed<'_>> {
    let steps = || inspection.steps.iter().map(|step| &step.item);
    let sizes = steps().filter_map(|step| match *step {
        Step::Size { size, relative } if !relative && !size.negated => Some(size.max),
        _ => None,
    });
    let longest = Some(sizes.fold(longest, u32::min)).filter(|&size| size < u32::MAX);
    let mut cursor = Some([0, 0]);
    steps().filter_map(move |step| {
        let content = match step {
            Step::Content(content) if !content.negated => content,
            Step::Content(_) | Step::ByteTest(_) | Step::IsDataAt { .. } | Step::Size { .. } => {
                return None;
            }
            _ => {
                cursor = None;
                return None;
            }
        };
        let length = content.bytes.len() as i64;
        let origin = if content.relative {
            cursor
        } else {
            Some([0, 0])
        };
        let opens = origin
            .zip(constant(content.skip))
            .map(|(at, skip)| at.map(|at| at + skip));
        let window = opens.zip(content.window.and_then(constant));
        let closes = window.map(|([_, last], window)| last + window);
        let closes = closes.into_iter().chain(longest.map(i64::from)).min();
        let first = opens.map_or(0, |[first, _]| first.max(0));
        let starts = closes.map(|closes| [first, first.max(closes - length)]);
        cursor = starts.map(|starts| starts.map(|start| start + length));
        Some(Placed {
            content,
            starts: starts.map(|starts| starts.map(|start| start as usize)),
            ends_buffer: content.ends_with || longest.map(i64::from) == Some(first + length),
        })
    })
}
