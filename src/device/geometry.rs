//! The parameters that a core was built with.

use std::str::FromStr;

use anyhow::{anyhow, ensure};

use super::bus::Bus;
use super::registers::{GEOMETRY, HEADER_BYTES, IDENTITY, OUR_IDENTITY, OUR_VERSION};
use crate::image::{MAX_ID_BITS, MAX_QUEUES, Room};

const MAX_DEPTH: u32 = 1 << 22;

/// The values that a parameter may take.
enum Step {
    Any,
    /// Whole blocks of the TCAM.
    Blocks,
    PowerOfTwo,
}

struct Parameter {
    /// In capitals, its name in Verilog.
    name: &'static str,
    least: u32,
    most: u32,
    step: Step,
    simulated: u32,
}

/// In the order of their registers.
#[rustfmt::skip]
const PARAMETERS: [Parameter; 7] = [
    Parameter { name: "depth", least: 64, most: MAX_DEPTH, step: Step::Blocks, simulated: 1 << 15 },
    Parameter { name: "id_bits", least: 4, most: MAX_ID_BITS, step: Step::Any, simulated: MAX_ID_BITS },
    Parameter { name: "queues", least: 1, most: MAX_QUEUES as u32, step: Step::Any, simulated: MAX_QUEUES as u32 },
    Parameter { name: "ways", least: 1, most: 4, step: Step::PowerOfTwo, simulated: 4 },
    Parameter { name: "flows", least: 2, most: 64, step: Step::PowerOfTwo, simulated: 8 },
    Parameter { name: "buffer_bytes", least: 256, most: 1 << 18, step: Step::PowerOfTwo, simulated: 1 << 18 },
    Parameter { name: "events", least: 16, most: 1 << 16, step: Step::PowerOfTwo, simulated: 1 << 16 },
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry([u32; PARAMETERS.len()]);

/// The parameters that the user has chosen for a simulated core, as in `depth=4096,flows=4`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request([Option<u32>; PARAMETERS.len()]);

impl Parameter {
    fn check(&self, value: u32) -> Result<u32, String> {
        let Self {
            name, least, most, ..
        } = self;
        let (is_on_step, kind) = match self.step {
            Step::Any => (true, "a number"),
            Step::Blocks => (value.is_multiple_of(32), "a multiple of 32"),
            Step::PowerOfTwo => (value.is_power_of_two(), "a power of two"),
        };
        (is_on_step && (least..=most).contains(&&value))
            .then_some(value)
            .ok_or_else(|| format!("{name} is {value}, and must be {kind} from {least} to {most}"))
    }
}

impl Geometry {
    /// Only reads, so that it does no harm to a device of another kind.
    pub(super) fn probe(bus: &mut dyn Bus) -> anyhow::Result<Self> {
        let [identity, version] = bus.words(IDENTITY);
        ensure!(
            identity == OUR_IDENTITY,
            "wrong identity: it answers {identity:#010x} (\"{}\"), and a RegCAM core answers {OUR_IDENTITY:#010x} (\"RCAM\")",
            identity.to_le_bytes().escape_ascii()
        );
        ensure!(
            version == OUR_VERSION,
            "wrong version: the core has interface version {version}, and this driver needs version {OUR_VERSION}"
        );
        let values = bus.words(GEOMETRY);
        for (parameter, value) in PARAMETERS.iter().zip(values) {
            let checked = parameter.check(value);
            checked.map_err(|mistake| anyhow!("wrong geometry: {mistake}"))?;
        }
        Ok(Self(values))
    }

    pub(super) fn parameters(&self) -> impl Iterator<Item = (&'static str, u32)> {
        PARAMETERS.iter().map(|it| it.name).zip(self.0)
    }

    pub fn room(&self) -> Room {
        let [depth, id_bits, queues, ways, ..] = self.0;
        Room {
            rows: depth as usize,
            id_bits,
            queues,
            ways: ways as u8,
            is_wide: true,
        }
    }

    pub(super) fn buffer_bytes(&self) -> usize {
        let [.., buffer_bytes, _] = self.0;
        buffer_bytes as usize
    }

    pub(super) fn events(&self) -> usize {
        let [.., events] = self.0;
        events as usize
    }

    /// The longest piece that one round trip can take.
    pub fn longest_piece(&self) -> usize {
        self.buffer_bytes() - HEADER_BYTES
    }
}

impl Request {
    pub fn has_depth(&self) -> bool {
        self.0[0].is_some()
    }

    /// Unless the depth was chosen, it is the first power of two that holds `entries`, so that
    /// most rule sets share a few cores.
    pub fn geometry(&self, entries: usize) -> Geometry {
        let mut values = PARAMETERS.map(|parameter| parameter.simulated);
        let needed = entries.min(MAX_DEPTH as usize).next_power_of_two();
        values[0] = values[0].max(needed as u32);
        Geometry(std::array::from_fn(|at| self.0[at].unwrap_or(values[at])))
    }
}

impl FromStr for Request {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut request = Self::default();
        for setting in text.split(',') {
            let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
            let Some(at) = PARAMETERS.iter().position(|it| it.name == name) else {
                let names = PARAMETERS.map(|parameter| parameter.name).join(", ");
                return Err(format!(
                    "the core has no parameter {name:?}; it has {names}"
                ));
            };
            let value = value.parse();
            let value = value.map_err(|_| format!("{name} needs a number, as in {name}=N"))?;
            request.0[at] = Some(PARAMETERS[at].check(value)?);
        }
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_grows_with_the_rules_unless_its_depth_is_given() {
        let rows = |request: Request, entries| request.geometry(entries).room().rows;
        assert_eq!(rows(Request::default(), 0), 32_768);
        assert_eq!(rows(Request::default(), 32_769), 65_536);
        assert_eq!(rows(Request::default(), usize::MAX), 1 << 22);
        assert_eq!(rows("ways=2,depth=96".parse().unwrap(), 1000), 96);
    }

    #[test]
    fn mistakes_in_parameters_are_named() {
        for (text, reason) in [
            ("depth=100", "depth is 100, and must be a multiple of 32"),
            (
                "ways=3",
                "ways is 3, and must be a power of two from 1 to 4",
            ),
            ("id_bits=25", "must be a number from 4 to 24"),
            ("flows", "flows needs a number"),
            ("width=72", "no parameter \"width\"; it has depth, id_bits"),
        ] {
            let mistake = text.parse::<Request>().unwrap_err();
            assert!(mistake.contains(reason), "{mistake}");
        }
    }
}
