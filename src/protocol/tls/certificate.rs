//! The few fields of an X.509 certificate that rules test.
//!
//! Nothing else in it is checked, so a certificate that is wrong elsewhere still shows its names.

use bumpalo::Bump;

use crate::protocol::bytes::{ArenaBytes, Cursor, push_decimal, push_hex};

const EXPLICIT_VERSION: u8 = 0xa0;
const BMP_STRING: u8 = 0x1e;
const UTC_TIME: u8 = 0x17;

/// Reads one DER element: its tag and its contents.
fn element<'a>(cursor: &mut Cursor<'a>) -> Option<(u8, &'a [u8])> {
    let tag = cursor.take(1)?[0];
    let length = match cursor.number(1)? {
        short @ ..=0x7f => short,
        long @ 0x81..=0x88 => cursor.number(long - 0x80)?,
        _ => return None,
    };
    Some((tag, cursor.take(length)?))
}

fn elements(contents: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut cursor = Cursor(contents);
    std::iter::from_fn(move || element(&mut cursor))
}

/// The certificates in the body of a Certificate message, the sender's own first.
pub fn chain(message: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut list = Cursor(Cursor(message).sized_or_rest(3).unwrap_or_default());
    std::iter::from_fn(move || list.sized(3))
}

/// Of the same: those past its last whole certificate, and the first one's if it shows no names.
pub fn unreadable_bytes(message: &[u8]) -> usize {
    const LENGTH_BYTES: usize = 3;

    let read: usize = chain(message).map(|der| LENGTH_BYTES + der.len()).sum();
    let own = chain(message).next();
    let nameless = own.filter(|der| Certificate::read(der).is_none());
    message.len().saturating_sub(LENGTH_BYTES + read) + nameless.map_or(0, <[u8]>::len)
}

pub struct Certificate<'a> {
    serial: &'a [u8],
    issuer: &'a [u8],
    validity: &'a [u8],
    subject: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn read(der: &'a [u8]) -> Option<Self> {
        let (_, whole) = elements(der).next()?;
        let (_, signed) = elements(whole).next()?;
        let mut fields = elements(signed).skip_while(|field| field.0 == EXPLICIT_VERSION);
        Some(Self {
            serial: fields.next()?.1,
            issuer: fields.nth(1)?.1,
            validity: fields.next()?.1,
            subject: fields.next()?.1,
        })
    }

    /// Like `0A:1B`.
    pub fn serial<'b>(&self, arena: &'b Bump) -> &'b [u8] {
        let mut out = ArenaBytes::new_in(arena);
        push_hex(&mut out, self.serial, b":");
        out.make_ascii_uppercase();
        out.into_bump_slice()
    }

    pub fn issuer<'b>(&self, arena: &'b Bump) -> &'b [u8] {
        name(self.issuer, arena)
    }

    pub fn subject<'b>(&self, arena: &'b Bump) -> &'b [u8] {
        name(self.subject, arena)
    }

    /// Its start (0) or end (1), like `2023-01-31T23:59:59`.
    pub fn validity(&self, which: usize) -> Option<String> {
        let (tag, time) = elements(self.validity).nth(which)?;
        let century: &[u8] = match time {
            _ if tag != UTC_TIME => b"",
            [b'5'..=b'9', ..] => b"19",
            _ => b"20",
        };
        let digits = [century, time].concat();
        let digits = digits
            .get(..14)
            .filter(|digits| digits.iter().all(u8::is_ascii_digit))?;
        let mut text = String::from_utf8_lossy(digits).into_owned();
        for (at, separator) in [(12, ':'), (10, ':'), (8, 'T'), (6, '-'), (4, '-')] {
            text.insert(at, separator);
        }
        Some(text)
    }
}

/// Like `C=US, O=Example + OU=Sales, CN=example.com`.
fn name<'a>(der: &[u8], arena: &'a Bump) -> &'a [u8] {
    let mut out = ArenaBytes::with_capacity_in(der.len(), arena);
    for (_, set) in elements(der) {
        for (index, (_, attribute)) in elements(set).enumerate() {
            let mut parts = elements(attribute);
            let (Some((_, kind)), Some((tag, value))) = (parts.next(), parts.next()) else {
                continue;
            };
            if !out.is_empty() {
                out.extend_from_slice_copy(if index == 0 { b", " } else { b" + " });
            }
            push_label(&mut out, kind);
            out.push(b'=');
            push_value(&mut out, tag, value);
        }
    }
    out.into_bump_slice()
}

fn push_value(out: &mut ArenaBytes, tag: u8, value: &[u8]) {
    if tag == BMP_STRING {
        let units = value.as_chunks().0.iter().copied().map(u16::from_be_bytes);
        for character in char::decode_utf16(units) {
            let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
            out.extend_from_slice_copy(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        return;
    }
    // The other string types.
    if matches!(tag, 7 | 12 | 18..=22 | 25..=27) {
        return out.extend_from_slice_copy(value);
    }
    let start = out.len();
    push_hex(out, value, b"");
    out[start..].make_ascii_uppercase();
}

fn push_label(out: &mut ArenaBytes, oid: &[u8]) {
    let label = match oid {
        [85, 4, 0] => "objectClass",
        [85, 4, 1] => "aliasedEntryName",
        [85, 4, 2] => "knowledgeInformation",
        [85, 4, 3] => "CN",
        [85, 4, 4] => "surname",
        [85, 4, 5] => "serialNumber",
        [85, 4, 6] => "C",
        [85, 4, 7] => "L",
        [85, 4, 8] => "ST",
        [85, 4, 9] => "streetAddress",
        [85, 4, 10] => "O",
        [85, 4, 11] => "OU",
        [85, 4, 12] => "title",
        [85, 4, 13] => "description",
        [85, 4, 14] => "searchGuide",
        [85, 4, 15] => "businessCategory",
        [85, 4, 16] => "postalAddress",
        [85, 4, 17] => "postalCode",
        [85, 4, 41] => "name",
        [85, 4, 42] => "givenName",
        [85, 4, 43] => "initials",
        [85, 4, 44] => "generationQualifier",
        [85, 4, 45] => "uniqueIdentifier",
        [85, 4, 46] => "dnQualifier",
        [85, 29, 17] => "subjectAltName",
        [42, 134, 72, 134, 247, 13, 1, 9, 1] => "Email",
        [42, 134, 72, 134, 247, 13, 1, 9, 2] => "unstructuredName",
        [9, 146, 38, 137, 147, 242, 44, 100, 1, 1] => "uid",
        [9, 146, 38, 137, 147, 242, 44, 100, 1, 25] => "DC",
        [43, 6, 1, 4, 1, 130, 55, 60, 2, 1, 1] => "msJurisdictionLocality",
        [43, 6, 1, 4, 1, 130, 55, 60, 2, 1, 2] => "msJurisdictionStateOrProvince",
        [43, 6, 1, 4, 1, 130, 55, 60, 2, 1, 3] => "msJurisdictionCountry",
        _ => return push_oid(out, oid),
    };
    out.extend_from_slice_copy(label.as_bytes());
}

fn push_oid(out: &mut ArenaBytes, oid: &[u8]) {
    out.extend_from_slice_copy(b"OID(");
    for (index, arc) in oid.split_inclusive(|byte| byte & 0x80 == 0).enumerate() {
        let mut number = arc
            .iter()
            .fold(0, |sum: u64, byte| sum << 7 | u64::from(byte & 0x7f));
        if index == 0 {
            let root = (number / 40).min(2);
            push_decimal(out, root);
            number -= 40 * root;
        }
        out.push(b'.');
        push_decimal(out, number);
    }
    out.push(b')');
}
