//! The fields of a client's or server's hello, and its JA3 or JA3S fingerprint.

use bumpalo::Bump;

use crate::protocol::Direction;
use crate::protocol::bytes::{ArenaBytes, Cursor, big_endian, push_decimal};

const SERVER_NAME: u16 = 0;
const SUPPORTED_GROUPS: u16 = 10;
const POINT_FORMATS: u16 = 11;
const SUPPORTED_VERSIONS: u16 = 43;

/// A valid hello has one at most. Each rule that one name flags is held against all that are shown.
const MOST_NAMES: usize = 8;

pub struct Hello<'a> {
    direction: Direction,
    legacy_version: u16,
    ciphers: &'a [u8],
    extensions: &'a [u8],
    /// How many bytes follow those.
    excess: usize,
}

/// Values that clients make up to keep servers tolerant (RFC 8701).
fn is_grease(value: u16) -> bool {
    value & 0x0f0f == 0x0a0a && value >> 8 == value & 0xff
}

fn numbers(list: &[u8], width: usize) -> impl Iterator<Item = u16> {
    list.chunks_exact(width)
        .map(|number| big_endian(number) as u16)
}

fn push_list(out: &mut ArenaBytes, values: impl Iterator<Item = u16>) {
    out.push(b',');
    for (index, value) in values.filter(|&value| !is_grease(value)).enumerate() {
        out.extend((index > 0).then_some(b'-'));
        push_decimal(out, value);
    }
}

impl<'a> Hello<'a> {
    pub fn read(body: &'a [u8], direction: Direction) -> Option<Self> {
        let mut cursor = Cursor(body);
        let legacy_version = cursor.u16()?;
        let (_random, _session) = (cursor.take(32)?, cursor.sized(1)?);
        let (ciphers, _compression) = match direction {
            Direction::ToServer => (cursor.sized(2)?, cursor.sized(1)),
            Direction::ToClient => (cursor.take(2)?, cursor.take(1)),
        };
        Some(Self {
            direction,
            legacy_version,
            ciphers,
            extensions: cursor.sized_or_rest(2).unwrap_or_default(),
            excess: cursor.0.len(),
        })
    }

    /// Those past its last whole extension, and those of the names that are not shown.
    pub fn unreadable_bytes(&self) -> usize {
        let read: usize = self.extensions().map(|it| 4 + it.1.len()).sum();
        let hidden: usize = self.all_names().skip(MOST_NAMES).map(<[u8]>::len).sum();
        self.extensions.len() - read + self.excess + hidden
    }

    fn extensions(&self) -> impl Iterator<Item = (u16, &'a [u8])> + use<'a> {
        let mut cursor = Cursor(self.extensions);
        std::iter::from_fn(move || Some((cursor.u16()?, cursor.sized(2)?)))
    }

    fn extension(&self, kind: u16) -> Option<Cursor<'a>> {
        self.extensions()
            .find(|extension| extension.0 == kind)
            .map(|extension| Cursor(extension.1))
    }

    /// The version that the client likes best, or that the server chose.
    pub fn version(&self) -> u16 {
        let list = self
            .extension(SUPPORTED_VERSIONS)
            .and_then(|mut list| match self.direction {
                Direction::ToServer => list.sized(1),
                Direction::ToClient => list.take(2),
            });
        let listed = numbers(list.unwrap_or_default(), 2).find(|&version| !is_grease(version));
        match listed.unwrap_or(self.legacy_version).to_be_bytes() {
            // Drafts of TLS 1.3.
            [0x7f | 0xfb, _] => 0x0304,
            version => u16::from_be_bytes(version),
        }
    }

    /// Servers that take several differ on which counts.
    pub fn server_names(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.all_names().take(MOST_NAMES)
    }

    fn all_names(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let lists = self.extensions().filter(|it| it.0 == SERVER_NAME);
        let names = lists.flat_map(|(_, list)| {
            let mut entries = Cursor(list.get(2..).unwrap_or_default());
            std::iter::from_fn(move || entries.take(1).and_then(|_kind| entries.sized(2)))
        });
        names.filter(|name| !name.is_empty())
    }

    pub fn ja3<'b>(&self, arena: &'b Bump) -> &'b [u8] {
        let mut out = ArenaBytes::with_capacity_in(256, arena);
        push_decimal(&mut out, self.legacy_version);
        push_list(&mut out, numbers(self.ciphers, 2));
        push_list(&mut out, self.extensions().map(|extension| extension.0));
        if self.direction == Direction::ToServer {
            for (kind, width) in [(SUPPORTED_GROUPS, 2), (POINT_FORMATS, 1)] {
                let list = self.extension(kind).and_then(|mut list| list.sized(width));
                push_list(&mut out, numbers(list.unwrap_or_default(), width));
            }
        }
        out.into_bump_slice()
    }
}
