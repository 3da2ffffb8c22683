//! What names a flow, the same from both ends.

use std::hash::{BuildHasher, RandomState};
use std::hint::select_unpredictable;
use std::net::IpAddr;

use crate::decode::Headers;

/// One of a key's two endpoints, by their sorted order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Side {
    #[default]
    Low,
    High,
}

impl Side {
    pub fn peer(self) -> Self {
        match self {
            Self::Low => Self::High,
            Self::High => Self::Low,
        }
    }
}

/// Two words for each address, then one with both ports, the VLAN ids and the IP version.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Key([u64; 5]);

impl PartialEq for Key {
    /// The derived one calls `memcmp`.
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0
            .iter()
            .zip(other.0)
            .fold(0, |differences, (a, b)| differences | (a ^ b))
            == 0
    }
}

const VLAN_SHIFT: u32 = 32;
const IPV6_BIT: u64 = 1 << 63;

impl Key {
    /// The packet's key, and the side that sent it.
    #[inline(always)]
    pub fn of(headers: &Headers, with_vlans: bool) -> (Self, Side) {
        let [source, destination] = [headers.src, headers.dst].map(u128::from_le_bytes);
        let ports = u32::from(headers.src_port) | u32::from(headers.dst_port) << 16;
        // The direction is a toss-up from packet to packet, so it is found without a branch.
        let swap = (source > destination)
            | (source == destination) & (headers.src_port > headers.dst_port);
        let low = select_unpredictable(swap, destination, source);
        let high = low ^ source ^ destination;
        let sender = select_unpredictable(swap, Side::High, Side::Low);
        let mut rest = u64::from(ports.rotate_left(16 * u32::from(swap)));
        if with_vlans {
            let [outer, inner] = headers.vlans.map(|id| u64::from(id & 0xfff));
            rest |= (outer << 12 | inner) << VLAN_SHIFT;
        }
        if headers.ipv6 {
            rest |= IPV6_BIT;
        }
        let words = [
            low as u64,
            (low >> 64) as u64,
            high as u64,
            (high >> 64) as u64,
            rest,
        ];
        (Self(words), sender)
    }

    pub fn address(&self, side: Side) -> IpAddr {
        let at = 2 * side as usize;
        if self.0[4] & IPV6_BIT == 0 {
            (self.0[at] as u32).to_le_bytes().into()
        } else {
            (u128::from(self.0[at + 1]) << 64 | u128::from(self.0[at]))
                .to_le_bytes()
                .into()
        }
    }

    pub fn port(&self, side: Side) -> u16 {
        (self.0[4] >> (16 * side as u32)) as u16
    }

    /// An id that is the same in every run and exact as a JSON number. `salt` tells apart the
    /// flows that share a key.
    pub fn flow_id(&self, salt: u64) -> u64 {
        self.0.iter().fold(mix(salt), |id, word| mix(id ^ word)) >> 11
    }
}

/// A bijection in which every bit of the result depends on every bit of `word`.
#[inline]
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ word >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word ^ word >> 32
}

/// NH, the hash inside UMAC, under a random secret. The family is universal, so no choice of keys
/// collides more often than chance for someone who does not know the secret.
#[derive(Clone, Debug)]
pub struct KeyHasher([u64; 6]);

impl KeyHasher {
    pub fn random() -> Self {
        let source = RandomState::new();
        Self(std::array::from_fn(|word| source.hash_one(word)))
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> u32 {
        let word = |at: usize| u128::from(self.0[at].wrapping_add(*key.0.get(at).unwrap_or(&0)));
        let sum = (word(0) * word(1))
            .wrapping_add(word(2) * word(3))
            .wrapping_add(word(4) * word(5));
        // The sum is linear in each word, so runs of addresses would cluster without a last mixing.
        let mixed = (sum >> 64) * u128::from(sum as u64);
        ((mixed >> 64) ^ mixed >> 32) as u32
    }
}
