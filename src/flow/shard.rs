//! Splits flows among sensors that all see the same packets.

use std::str::FromStr;

use super::Key;
use crate::decode::Headers;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// From 0.
    index: u32,
    count: u32,
}

impl Shard {
    pub fn is_first(self) -> bool {
        self.index == 0
    }

    /// The same in both directions, on every machine and in every release.
    #[inline]
    pub fn owns(self, headers: &Headers) -> bool {
        let hash = u64::from(Key::of(headers, false).0.flow_id(0) as u32);
        (hash * u64::from(self.count)) >> 32 == u64::from(self.index)
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text.split_once('/');
        match numbers.map(|(number, count)| (number.parse::<u32>(), count.parse())) {
            Some((Ok(number), Ok(count))) if (1..=count).contains(&number) => Ok(Self {
                index: number - 1,
                count,
            }),
            _ => Err("expected K/N with K from 1 to N, such as 2/3"),
        }
    }
}
