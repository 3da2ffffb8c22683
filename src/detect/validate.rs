//! Checks the indices in signatures and prefilters that come from a file.

use super::Compiled;
use crate::signature::{Signature, Signatures, StateOperation};

pub fn validate(compiled: &Compiled) -> Result<(), String> {
    let signatures = &compiled.signatures;
    if let Some(bad) = signatures.list.iter().find(|it| !is_sound(it, signatures)) {
        return Err(format!("sid {} points outside a table", bad.info.sid));
    }
    for prefilter in &compiled.prefilters {
        prefilter.image.validate()?;
        let mut flagged = prefilter.flagged.iter().flatten();
        if prefilter.flagged.len() != prefilter.image.rules.len()
            || flagged.any(|&index| index as usize >= signatures.list.len())
        {
            return Err("a prefilter flags a rule that does not exist".into());
        }
    }
    Ok(())
}

/// Variable slots and the names of state need no check: they are bytes and keys, not indices.
fn is_sound(signature: &Signature, tables: &Signatures) -> bool {
    let within = |index: u32, length: usize| (index as usize) < length;
    let ends = [signature.source, signature.destination];
    let suppressed = signature.suppressions.iter().map(|it| it.addresses);
    let mut addresses = ends.iter().map(|end| end.addresses).chain(suppressed);
    let has_bits = |operation: &StateOperation| match operation {
        StateOperation::TestFlowbits { any_of, .. } => !any_of.is_empty(),
        _ => true,
    };
    addresses.all(|index| within(index, tables.addresses.len()))
        && ends.iter().all(|end| within(end.ports, tables.ports.len()))
        && (signature.metadata.iter()).all(|&index| within(index, tables.metadata.len()))
        && within(signature.file, tables.files.len())
        && signature.state.iter().all(|it| has_bits(&it.item))
}
