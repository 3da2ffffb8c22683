//! HTTP/2's compressed fields (RFC 7541).

use std::collections::VecDeque;

use httlib_huffman::DecoderSpeed;

use crate::protocol::bytes::Cursor;

/// Entries are counted from the newest, so it does no harm to keep more of them than the peer does.
const TABLE_BYTES: usize = 64 << 10;
const ENTRY_OVERHEAD: usize = 32;

/// Appendix A. A space parts a name from its value.
#[rustfmt::skip]
const STATIC: [&str; 61] = [
    ":authority", ":method GET", ":method POST", ":path /", ":path /index.html", ":scheme http",
    ":scheme https", ":status 200", ":status 204", ":status 206", ":status 304", ":status 400",
    ":status 404", ":status 500", "accept-charset", "accept-encoding gzip, deflate",
    "accept-language", "accept-ranges", "accept", "access-control-allow-origin", "age", "allow",
    "authorization", "cache-control", "content-disposition", "content-encoding", "content-language",
    "content-length", "content-location", "content-range", "content-type", "cookie", "date", "etag",
    "expect", "expires", "from", "host", "if-match", "if-modified-since", "if-none-match",
    "if-range", "if-unmodified-since", "last-modified", "link", "location", "max-forwards",
    "proxy-authenticate", "proxy-authorization", "range", "referer", "refresh", "retry-after",
    "server", "set-cookie", "strict-transport-security", "transfer-encoding", "user-agent", "vary",
    "via", "www-authenticate",
];

/// What one direction's earlier fields have left for later ones to refer to.
#[derive(Default)]
pub struct Table {
    /// Newest first.
    entries: VecDeque<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
}

/// A number that starts in the low `bits` of a byte.
fn integer(cursor: &mut Cursor, bits: u32) -> Option<usize> {
    let mask = (1 << bits) - 1;
    let mut number = cursor.number(1)? & mask;
    if number < mask {
        return Some(number);
    }
    for shift in (0..u64::BITS).step_by(7) {
        let byte = cursor.number(1)?;
        number = number.checked_add((byte & 0x7f).checked_shl(shift)?)?;
        if byte & 0x80 == 0 {
            return Some(number);
        }
    }
    None
}

fn string(cursor: &mut Cursor) -> Option<Vec<u8>> {
    let is_coded = cursor.0.first()? & 0x80 != 0;
    let length = integer(cursor, 7)?;
    let (bytes, mut text) = (cursor.take(length)?, Vec::new());
    if is_coded {
        // Bad padding still leaves the text before it.
        let _ = httlib_huffman::decode(bytes, &mut text, DecoderSpeed::FourBits);
    } else {
        text.extend_from_slice(bytes);
    }
    Some(text)
}

impl Table {
    pub fn heap_bytes(&self) -> usize {
        2 * self.bytes
    }

    fn get(&self, index: usize) -> Option<(&[u8], &[u8])> {
        if let Some(entry) = STATIC.get(index.checked_sub(1)?) {
            let (name, value) = entry.split_once(' ').unwrap_or((entry, ""));
            return Some((name.as_bytes(), value.as_bytes()));
        }
        let (name, value) = self.entries.get(index - STATIC.len() - 1)?;
        Some((name, value))
    }

    fn insert(&mut self, name: Vec<u8>, value: Vec<u8>) {
        let size = |(name, value): &(Vec<u8>, Vec<u8>)| name.len() + value.len() + ENTRY_OVERHEAD;
        self.entries.push_front((name, value));
        self.bytes += size(&self.entries[0]);
        while self.bytes > TABLE_BYTES {
            self.bytes -= self.entries.pop_back().as_ref().map_or(0, size);
        }
    }

    /// Reads one instruction of a block, and gives the field if it has one. Returns whether all
    /// that it refers to was known, or `None` if the block cannot be read on.
    pub fn read(
        &mut self,
        block: &mut Cursor,
        mut field: impl FnMut(&[u8], &[u8]),
    ) -> Option<bool> {
        let is_kept = match block.0.first()? {
            0x80.. => {
                return Some(
                    self.get(integer(block, 7)?)
                        .map(|(name, value)| field(name, value))
                        .is_some(),
                );
            }
            // A new size for the table.
            0x20..0x40 => return integer(block, 5).map(|_| true),
            first => first & 0x40 != 0,
        };
        let name = match integer(block, if is_kept { 6 } else { 4 })? {
            0 => Some(string(block)?),
            index => self.get(index).map(|entry| entry.0.to_vec()),
        };
        let (is_known, name, value) = (name.is_some(), name.unwrap_or_default(), string(block)?);
        field(&name, &value);
        if is_kept {
            self.insert(name, value);
        }
        Some(is_known)
    }
}
