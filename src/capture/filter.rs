//! BPF filters for frames from files.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use pcap::{BpfProgram, Capture, Linktype, PacketHeader};

use super::error::{Problem, pcap_cause};
use super::frame::Record;
use super::{Error, Frame, LinkType};

unsafe extern "C" {
    // `BpfProgram::filter` passes the captured length as the length on the wire, which breaks
    // `greater` and `less` on frames that a snap length has cut.
    fn pcap_offline_filter(
        program: *const BpfProgram,
        header: *const PacketHeader,
        data: *const u8,
    ) -> libc::c_int;
}

/// One expression, compiled for each link type that turns up.
pub struct Filter {
    expression: String,
    /// `None` where the expression makes no sense, such as `ether host` on raw IP.
    programs: HashMap<LinkType, Option<BpfProgram>, rustc_hash::FxBuildHasher>,
}

impl Filter {
    /// Refuses an expression that is wrong whatever the link type.
    pub fn new(expression: &str) -> Result<Self, Error> {
        let with_own_keywords = [LinkType::LinuxSll2, LinkType::Radiotap, LinkType::Pflog];
        if let Err(cause) = compile(expression, LinkType::Ethernet)
            && with_own_keywords
                .iter()
                .all(|&link| compile(expression, link).is_err())
        {
            let filter = expression.into();
            return Err(Error::Filter { filter, cause });
        }
        Ok(Self {
            expression: expression.into(),
            programs: HashMap::default(),
        })
    }

    /// Keeps the records that match. A link type to which the filter does not apply loses all its
    /// frames, and is reported the first time.
    pub fn retain(&mut self, buffer: &[u8], records: &mut Vec<Record>) -> Vec<Problem> {
        let mut problems = Vec::new();
        records.retain(|record| {
            let program = match self.programs.entry(record.link) {
                _ if record.link == LinkType::Unknown => return true,
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let filter = self.expression.clone();
                    let program = compile(&filter, record.link)
                        .map_err(|cause| problems.push(Problem::Filter { filter, cause }));
                    entry.insert(program.ok())
                }
            };
            program
                .as_ref()
                .is_some_and(|program| accepts(program, record.frame(buffer)))
        });
        problems
    }
}

fn compile(expression: &str, link: LinkType) -> Result<BpfProgram, String> {
    /// libpcap's number for raw IP, which is not the one in files.
    const DLT_RAW: Linktype = Linktype(12);
    let link = match link {
        LinkType::Ethernet | LinkType::Unknown => Linktype::ETHERNET,
        LinkType::Null | LinkType::RawIp => DLT_RAW,
        LinkType::LinuxSll => Linktype::LINUX_SLL,
        LinkType::LinuxSll2 => Linktype::LINUX_SLL2,
        LinkType::Ppp => Linktype::PPP,
        LinkType::Pppoe => Linktype::PPP_ETHER,
        LinkType::CiscoHdlc => Linktype::C_HDLC,
        LinkType::Nflog => Linktype::NFLOG,
        LinkType::Pflog => Linktype::PFLOG,
        LinkType::Wifi => Linktype::IEEE802_11,
        LinkType::Radiotap => Linktype::IEEE802_11_RADIOTAP,
        LinkType::Ppi => Linktype::PPI,
    };
    Capture::dead(link)
        .and_then(|capture| capture.compile(expression, true))
        .map_err(pcap_cause)
}

fn accepts(program: &BpfProgram, frame: Frame) -> bool {
    // A program for loopback frames would only know this system's byte order and address families.
    let data = match frame.link {
        LinkType::Null => frame.data.get(4..).unwrap_or_default(),
        _ => frame.data,
    };
    let header = PacketHeader {
        ts: libc::timeval {
            tv_sec: 0,
            tv_usec: 0,
        },
        caplen: data.len() as u32,
        len: frame.wire_len,
    };
    // SAFETY: both types have the layout of libpcap's structures, libpcap made the program, and it
    // reads no more than `caplen` bytes of `data`.
    unsafe { pcap_offline_filter(program, &header, data.as_ptr()) != 0 }
}
