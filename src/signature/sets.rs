//! Sets of addresses, ports and other numbers.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// Inclusive ranges that are sorted and neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ranges<T>(pub Vec<(T, T)>);

impl<T: Copy + Ord> Ranges<T> {
    #[inline]
    pub fn contains(&self, value: T) -> bool {
        // Most sets are `any`, or the few ranges of a home network.
        if self.0.len() <= 4 {
            return (self.0.iter()).any(|&(first, last)| (first <= value) & (value <= last));
        }
        let index = self.0.partition_point(|&(_, last)| last < value);
        self.0.get(index).is_some_and(|&(first, _)| first <= value)
    }
}

pub type PortSet = Ranges<u16>;

impl PortSet {
    pub fn is_any(&self) -> bool {
        self.0 == [(0, u16::MAX)]
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AddressSet {
    pub v4: Ranges<u32>,
    pub v6: Ranges<u128>,
}

impl AddressSet {
    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(address) => self.v4.contains(address.into()),
            IpAddr::V6(address) => self.v6.contains(address.into()),
        }
    }
}

/// A comparison with constants: inside `min..=max`, or if `negated` outside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Interval {
    pub min: u32,
    pub max: u32,
    pub negated: bool,
}

impl Interval {
    pub fn contains(self, value: u64) -> bool {
        let value = u32::try_from(value).unwrap_or(u32::MAX);
        (self.min..=self.max).contains(&value) != self.negated
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Comparison {
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    GreaterOrEqual,
    Greater,
}

impl Comparison {
    pub fn holds(self, left: u64, right: u64) -> bool {
        match self {
            Self::Less => left < right,
            Self::LessOrEqual => left <= right,
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::GreaterOrEqual => left >= right,
            Self::Greater => left > right,
        }
    }
}
