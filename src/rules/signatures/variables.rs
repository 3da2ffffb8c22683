//! Address and port lists, and the variables that stand for them.
//!
//! A list holds what its plain items hold, or everything if it has none, less what its negated
//! items name. A list or a variable inside it, unless negated, counts as its items would.

use std::net::IpAddr;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::token::{Parsed, Token};
use crate::signature::{AddressSet, PortSet, Ranges};

const MAX_DEPTH: usize = 32;

const DEFAULTS: [(&str, &str); 26] = [
    ("HOME_NET", "[192.168.0.0/16,10.0.0.0/8,172.16.0.0/12]"),
    ("EXTERNAL_NET", "!$HOME_NET"),
    ("AIM_SERVERS", "$EXTERNAL_NET"),
    ("DC_SERVERS", "$HOME_NET"),
    ("DNP3_CLIENT", "$HOME_NET"),
    ("DNP3_SERVER", "$HOME_NET"),
    ("DNS_SERVERS", "$HOME_NET"),
    ("FTP_SERVERS", "$HOME_NET"),
    ("HTTP_SERVERS", "$HOME_NET"),
    ("MODBUS_CLIENT", "$HOME_NET"),
    ("MODBUS_SERVER", "$HOME_NET"),
    ("SIP_SERVERS", "$HOME_NET"),
    ("SMTP_SERVERS", "$HOME_NET"),
    ("SQL_SERVERS", "$HOME_NET"),
    ("SSH_SERVERS", "$HOME_NET"),
    ("TELNET_SERVERS", "$HOME_NET"),
    ("DNP3_PORTS", "20000"),
    ("FILE_DATA_PORTS", "[$HTTP_PORTS,110,143]"),
    ("FTP_PORTS", "21"),
    ("HTTP_PORTS", "80"),
    ("MAIL_PORTS", "[110,143]"),
    ("MODBUS_PORTS", "502"),
    ("ORACLE_PORTS", "1521"),
    ("SHELLCODE_PORTS", "!80"),
    ("SIP_PORTS", "[5060,5061,5600]"),
    ("SSH_PORTS", "22"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Address,
    Port,
}

/// Inclusive ranges: of IPv4 then IPv6 addresses, or of ports and nothing.
type Set = [Vec<(u128, u128)>; 2];

#[derive(Clone, Default)]
struct List {
    included: Option<Set>,
    excluded: Set,
}

impl From<Set> for List {
    fn from(set: Set) -> Self {
        Self {
            included: Some(set),
            excluded: Set::default(),
        }
    }
}

impl List {
    fn members(self, kind: Kind) -> Set {
        let [first, second] = self.included.unwrap_or_else(|| everything(kind));
        let [not_first, not_second] = self.excluded;
        [subtract(first, not_first), subtract(second, not_second)]
    }
}

#[derive(Default)]
pub struct Variables {
    /// The user's. Those of the command line are fixed: a rule file cannot change them.
    defined: FxHashMap<Vec<u8>, Definition>,
    /// By kind: the value of each variable, and the index of each list, met so far.
    values: [FxHashMap<Vec<u8>, List>; 2],
    indices: [FxHashMap<Vec<u8>, u32>; 2],
    pub addresses: IndexSet<AddressSet, FxBuildHasher>,
    pub ports: IndexSet<PortSet, FxBuildHasher>,
}

struct Definition {
    text: Vec<u8>,
    fixed: bool,
}

impl Variables {
    pub fn define(&mut self, name: &[u8], text: &[u8], fixed: bool) {
        if fixed || self.defined.get(name).is_none_or(|old| !old.fixed) {
            let text = text.to_vec();
            self.defined
                .insert(name.to_vec(), Definition { text, fixed });
            self.values = Default::default();
            self.indices = Default::default();
        }
    }

    /// Why the variable is neither addresses nor ports.
    pub fn check(&mut self, name: &str) -> Result<(), String> {
        let reference = format!("${name}");
        let mut read = |kind| self.item(Token::new(reference.as_bytes()), kind, 0);
        match (read(Kind::Address), read(Kind::Port)) {
            (_, Err(fault)) if name.ends_with("_PORTS") => Err(fault.reason),
            (Err(fault), _) if name.ends_with("_NET") => Err(fault.reason),
            (Err(fault), Err(_)) => Err(fault.reason),
            _ => Ok(()),
        }
    }

    pub fn address_index(&mut self, list: Token) -> Parsed<u32> {
        self.index(list, Kind::Address)
    }

    /// `HOME_NET`, if it has been used since it was last defined.
    pub fn home(&mut self) -> Option<AddressSet> {
        self.values[Kind::Address as usize].get(&b"HOME_NET"[..])?;
        let index = self.address_index(Token::new(b"$HOME_NET")).ok()?;
        Some(self.addresses[index as usize].clone())
    }

    pub fn port_index(&mut self, list: Token) -> Parsed<u32> {
        self.index(list, Kind::Port)
    }

    fn index(&mut self, list: Token, kind: Kind) -> Parsed<u32> {
        if let Some(&index) = self.indices[kind as usize].get(list.bytes) {
            return Ok(index);
        }
        let [first, second] = self.list(list, kind, 0)?.members(kind);
        if first.is_empty() && second.is_empty() {
            return list.refuse("what this negates leaves nothing, so the rule cannot match");
        }
        let first = first.into_iter();
        let (index, _) = match kind {
            Kind::Address => self.addresses.insert_full(AddressSet {
                v4: Ranges(first.map(|(a, b)| (a as u32, b as u32)).collect()),
                v6: Ranges(second),
            }),
            Kind::Port => {
                let ranges = first.map(|(a, b)| (a as u16, b as u16));
                self.ports.insert_full(Ranges(ranges.collect()))
            }
        };
        self.indices[kind as usize].insert(list.bytes.to_vec(), index as u32);
        Ok(index as u32)
    }

    /// The index of the IPv4 or the IPv6 part of a set.
    pub fn of_one_version(&mut self, index: u32, is_v6: bool) -> u32 {
        let mut set = self.addresses[index as usize].clone();
        match is_v6 {
            true => set.v4.0.clear(),
            false => set.v6.0.clear(),
        }
        self.addresses.insert_full(set).0 as u32
    }

    /// Items between commas, without their brackets.
    fn list(&mut self, text: Token, kind: Kind, depth: usize) -> Parsed<List> {
        let add = |all: &mut Set, more: Set| {
            all.iter_mut()
                .zip(more)
                .for_each(|(all, more)| all.extend(more))
        };
        let mut list = List::default();
        for item in items(text) {
            let (negated, item) = item.negation();
            let found = self.item(item, kind, depth)?;
            if negated {
                add(&mut list.excluded, found.members(kind));
                continue;
            }
            add(&mut list.excluded, found.excluded);
            if let Some(included) = found.included {
                add(list.included.get_or_insert_default(), included);
            }
        }
        Ok(List {
            included: list.included.map(|set| set.map(merged)),
            excluded: list.excluded.map(merged),
        })
    }

    fn item(&mut self, item: Token, kind: Kind, depth: usize) -> Parsed<List> {
        if depth > MAX_DEPTH {
            return item.refuse("lists or variables nest too deeply, or refer to themselves");
        }
        match item.bytes {
            [b'[', .., b']'] => self.list(item.slice(1..item.len() - 1), kind, depth + 1),
            [b'[', ..] => item.refuse("this list has no closing `]`"),
            [b'!', ..] => self.list(item, kind, depth + 1),
            [b'$', ..] => self.variable(item, kind, depth),
            _ if item.is("any") => Ok(everything(kind).into()),
            _ if kind == Kind::Port => Ok([vec![port_range(item)?], Vec::new()].into()),
            _ => address_range(item).map(List::from).ok_or_else(|| {
                let shown = item.shown();
                item.fault(format!("`{shown}` is not an address, a network or a range"))
            }),
        }
    }

    fn variable(&mut self, reference: Token, kind: Kind, depth: usize) -> Parsed<List> {
        let name = &reference.bytes[1..];
        if let Some(set) = self.values[kind as usize].get(name) {
            return Ok(set.clone());
        }
        let given = self.defined.get(name).map(|it| it.text.clone());
        let is_default = given.is_none();
        let default = DEFAULTS.iter().find(|(known, _)| known.as_bytes() == name);
        let Some(text) = given.or(default.map(|(_, text)| text.as_bytes().to_vec())) else {
            let name = reference.skip(1).shown();
            return reference.refuse(format!(
                "the variable `${name}` is unknown; set it with `--var {name}=VALUE`"
            ));
        };
        let set = self.list(Token::new(&text).trim().unquoted(), kind, depth + 1);
        let mut set = set.map_err(|fault| match fault.reason.starts_with("in `$") {
            true => reference.fault(fault.reason),
            false => reference.fault(format!("in `{}`: {}", reference.shown(), fault.reason)),
        })?;
        // Where every address is at home, the outside is every address too.
        if is_default && name == b"EXTERNAL_NET" && set.clone().members(kind) == Set::default() {
            set = everything(kind).into();
        }
        self.values[kind as usize].insert(name.to_vec(), set.clone());
        Ok(set)
    }
}

/// Splits at the commas that are outside brackets.
fn items(text: Token<'_>) -> Vec<Token<'_>> {
    let (mut items, mut start, mut depth) = (Vec::new(), 0, 0usize);
    for (at, &byte) in text.bytes.iter().enumerate() {
        match byte {
            b'[' => depth += 1,
            b']' => depth = depth.saturating_sub(1),
            b',' if depth == 0 => {
                items.push(text.slice(start..at).trim());
                start = at + 1;
            }
            _ => {}
        }
    }
    let last = text.skip(start).trim();
    if items.is_empty() || !last.is_empty() {
        items.push(last);
    }
    items
}

fn everything(kind: Kind) -> Set {
    match kind {
        Kind::Address => [vec![(0, u32::MAX.into())], vec![(0, u128::MAX)]],
        Kind::Port => [vec![(0, u16::MAX.into())], Vec::new()],
    }
}

fn port_range(item: Token) -> Parsed<(u128, u128)> {
    let (low, high) = item.split_once(":").unwrap_or((item, item));
    let end = |text: Token, open: u16| match text.is_empty() && item.len() > 1 {
        true => Some(open),
        false => text.number().ok(),
    };
    match (end(low, 0), end(high, u16::MAX)) {
        (Some(low), Some(high)) if low <= high => Ok((low.into(), high.into())),
        _ => item.refuse(format!(
            "`{}` is not a port from 0 to 65535, or a range such as `80:90`",
            item.shown()
        )),
    }
}

fn address_range(item: Token) -> Option<Set> {
    // The number, and how many bits it has.
    let address = |text: Token| match str::from_utf8(text.bytes).ok()?.parse().ok()? {
        IpAddr::V4(address) => Some((u128::from(address.to_bits()), 32)),
        IpAddr::V6(address) => Some((address.to_bits(), 128)),
    };
    let (bits, range) = if let Some((network, mask)) = item.split_once("/") {
        let (network, bits) = address(network)?;
        let all = u128::MAX >> (128 - bits);
        let hosts = match address(mask) {
            Some((mask, width)) => Some(!mask & all)
                .filter(|hosts| width == bits && hosts & hosts.wrapping_add(1) == 0)?,
            None => {
                let prefix = mask.number().ok().filter(|&prefix| prefix <= bits)?;
                all.checked_shr(prefix).unwrap_or(0)
            }
        };
        (bits, (network & !hosts, network | hosts))
    } else {
        let (low, high) = item.split_once("-").unwrap_or((item, item));
        let ((low, bits), (high, width)) = (address(low)?, address(high)?);
        (width == bits && low <= high).then_some((bits, (low, high)))?
    };
    let mut set = Set::default();
    set[usize::from(bits == 128)].push(range);
    Some(set)
}

fn merged(mut ranges: Vec<(u128, u128)>) -> Vec<(u128, u128)> {
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let touches = next.0 <= kept.1.saturating_add(1);
        if touches {
            kept.1 = kept.1.max(next.1);
        }
        touches
    });
    ranges
}

fn subtract(included: Vec<(u128, u128)>, excluded: Vec<(u128, u128)>) -> Vec<(u128, u128)> {
    let excluded = merged(excluded);
    let mut left = Vec::new();
    for (first, last) in merged(included) {
        let holes = &excluded[excluded.partition_point(|hole| hole.1 < first)..];
        let mut next = Some(first);
        for hole in holes.iter().take_while(|hole| hole.0 <= last) {
            left.extend(
                next.filter(|&next| next < hole.0)
                    .map(|next| (next, hole.0 - 1)),
            );
            next = hole.1.checked_add(1);
        }
        left.extend(next.filter(|&next| next <= last).map(|next| (next, last)));
    }
    left
}
