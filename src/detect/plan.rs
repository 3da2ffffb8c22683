//! When each signature is evaluated, and in what order.

use std::cmp::Reverse;

use crate::signature::{
    Action, Buffer, ByteExtract, ByteJump, ByteMath, ByteTest, Dialect, Field, Inspection,
    PacketTest, Signature, Signatures, StateOperation, Step, Value,
};

/// What a signature is held against. Outside TCP, a stream is a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The first packet of each direction that it matches.
    Once,
    Packet,
    Stream,
    PacketAndStream,
    Transaction,
}

impl Kind {
    pub fn of(signature: &Signature) -> Self {
        let inspections = &signature.inspections;
        let tests = || signature.tests.iter().map(|test| &test.item);
        if inspections.iter().any(|it| it.buffer != Buffer::Payload) {
            return Self::Transaction;
        }
        if inspections.is_empty() {
            return match is_of_whole_flow(signature) {
                true => Self::Once,
                false => Self::Packet,
            };
        }
        match signature.flow.reassembled {
            Some(false) => Self::Packet,
            Some(true) => Self::Stream,
            None if tests().any(PacketTest::needs_packet) => Self::Packet,
            None if signature.dialect == Dialect::Snort3
                || steps(inspections).any(is_placed)
                || tests().any(|test| matches!(test, PacketTest::StreamSize(..))) =>
            {
                Self::PacketAndStream
            }
            None => Self::Stream,
        }
    }
}

/// Inspections are tried in this order: a short buffer before a long one, and a pattern last.
pub fn expense(inspection: &Inspection) -> impl Ord + use<> {
    let has_pcre = inspection
        .steps
        .iter()
        .any(|it| matches!(it.item, Step::Pcre(_)));
    (has_pcre, is_long(inspection.buffer))
}

/// Whether it often has thousands of bytes.
pub fn is_long(buffer: Buffer) -> bool {
    use Buffer::{FileData, HttpResponseBody, Payload, TlsCertificates};

    matches!(
        buffer,
        Payload | FileData | HttpResponseBody | TlsCertificates
    )
}

fn is_placed(step: &Step) -> bool {
    matches!(step, Step::Content(content) if !content.relative
        && (content.window.is_some() || content.skip != Value::Constant(0)))
}

/// Whether a signature without inspections speaks of the flow, so that every packet would repeat it.
fn is_of_whole_flow(signature: &Signature) -> bool {
    let tests = || signature.tests.iter().map(|test| &test.item);
    let of_protocol = |test: &PacketTest| {
        matches!(
            test,
            PacketTest::App { .. } | PacketTest::TlsVersion { .. } | PacketTest::TlsState { .. }
        )
    };
    let only_sets =
        |operation: &StateOperation| matches!(operation, StateOperation::ChangeFlowbit { .. });
    let addresses_only = signature.app.is_none()
        && signature.dialect == Dialect::Suricata
        && !signature.flow.needs_flow
        && signature.state.iter().all(|it| only_sets(&it.item));
    tests().all(of_protocol) && (addresses_only || !signature.tests.is_empty())
}

pub fn steps(inspections: &[Inspection]) -> impl Iterator<Item = &Step> {
    inspections
        .iter()
        .flat_map(|inspection| &inspection.steps)
        .map(|step| &step.item)
}

/// Whether a match on the start of a buffer might be undone by bytes that are yet to come.
fn needs_end(step: &Step) -> bool {
    match step {
        Step::Content(content) => content.negated || content.ends_with,
        Step::Pcre(pcre) => {
            let has = |text: &[u8]| memchr::memmem::find(&pcre.pattern, text).is_some();
            pcre.negated || [&b"$"[..], b"(?!", b"\\z", b"\\Z"].into_iter().any(has)
        }
        Step::IsDataAt { negated, .. } => *negated,
        Step::Size { .. } => true,
        Step::Base64Decode(decode) => decode.steps.iter().any(|step| needs_end(&step.item)),
        _ => false,
    }
}

pub fn needs_payload(signature: &Signature) -> bool {
    let excludes_empty = |test: &PacketTest| matches!(test, PacketTest::Field(Field::PayloadSize, size) if !size.contains(0));
    !signature.inspections.is_empty() || signature.tests.iter().any(|it| excludes_empty(&it.item))
}

/// Whether a stream signature has to wait until the sender pauses.
pub fn waits(signature: &Signature) -> bool {
    let is_unset = |operation: &StateOperation| {
        matches!(operation, StateOperation::TestFlowbits { set: false, .. })
    };
    steps(&signature.inspections).any(needs_end)
        || signature.state.iter().any(|it| is_unset(&it.item))
}

/// Whether a match is one wherever in a stream it lies, so that it may span two chunks.
pub fn floats(signature: &Signature) -> bool {
    let is_free = |step: &Step| match step {
        Step::Content(content) => !is_placed(step) && !content.ends_with,
        Step::Pcre(pcre) => {
            let anchors = |(at, &byte): (usize, &u8)| {
                byte == b'^' && pcre.pattern[..at].last() != Some(&b'[')
            };
            pcre.relative
                || !(pcre.flags.contains('A') || pcre.pattern.iter().enumerate().any(anchors))
        }
        Step::ByteTest(ByteTest { number, .. })
        | Step::ByteJump(ByteJump { number, .. })
        | Step::ByteExtract(ByteExtract { number, .. })
        | Step::ByteMath(ByteMath { number, .. }) => number.relative,
        Step::IsDataAt { relative, .. } => *relative,
        Step::Size { .. } => false,
        Step::Base64Decode(_) | Step::BerData { .. } | Step::BerSkip { .. } => true,
    };
    let starts_free = match steps(&signature.inspections).next() {
        Some(Step::Content(content)) => !content.relative && !content.negated,
        Some(Step::Pcre(pcre)) => !pcre.relative && !pcre.negated,
        _ => false,
    };
    starts_free && steps(&signature.inspections).all(is_free)
}

/// Signatures' indices in the order of evaluation: `pass` first, then those that change state
/// before those that read it, then by priority.
pub fn order(signatures: &Signatures) -> Vec<u32> {
    let mut order: Vec<u32> = (0..signatures.list.len() as u32).collect();
    order.sort_by_cached_key(|&index| {
        let signature = &signatures.list[index as usize];
        let uses =
            state_uses(signature).map(|(changes, reads)| (Reverse(changes), reads == changes));
        let info = &signature.info;
        (
            signature.action != Action::Pass,
            uses,
            info.severity,
            info.sid,
        )
    });
    order
}

/// Whether it changes, and whether it reads: flowbits, flowints and xbits.
fn state_uses(signature: &Signature) -> [(bool, bool); 3] {
    let mut uses = [(false, false); 3];
    for operation in &signature.state {
        match operation.item {
            StateOperation::ChangeFlowbit { .. } => uses[0].0 = true,
            StateOperation::TestFlowbits { .. } => uses[0].1 = true,
            StateOperation::ChangeFlowint { .. } => uses[1].0 = true,
            StateOperation::FlowintIsSet { .. } | StateOperation::CompareFlowint { .. } => {
                uses[1].1 = true
            }
            StateOperation::ChangeXbit { .. } => uses[2].0 = true,
            StateOperation::TestXbit { .. } => uses[2].1 = true,
            StateOperation::MarkTransaction { .. } => uses[2].0 = true,
            StateOperation::TestTransaction { .. } => uses[2].1 = true,
        }
    }
    uses
}

/// Whether it tests what other rules may change.
pub fn reads_state(signature: &Signature) -> bool {
    state_uses(signature).iter().any(|&(_, reads)| reads)
}
