//! Live capture through libpcap.

use std::ffi::CStr;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::time::SystemTime;

use libc::{c_char, c_int, c_void};
use pcap::{Active, Capture, Device, Inactive, Linktype, Precision};

use super::error::{pcap_cause, unsupported_link};
use super::format::NANOS_PER_SECOND;
use super::frame::Record;
use super::input::wait_readable;
use super::{BATCH, Batch, Error, Event, IDLE_TICK, LinkType, Source};
use crate::cpu_cache::Upcoming;

/// libpcap's largest, which holds a 64 KiB coalesced packet in any encapsulation.
const SNAP_LEN: i32 = 262_144;
/// How long the kernel may hold packets back to fill a block of the ring. Immediate mode would give
/// each packet a slot of the full snap length, and the ring room for only a few hundred. The kernel
/// may take twice this, which is still within `IDLE_TICK`.
const BLOCK_TIMEOUT_MS: i32 = 10;
const MIN_RING_BYTES: i32 = 1 << 20;
/// Each ring's thread sends to each worker, so their traffic grows with the product.
const MOST_RINGS: usize = 16;
const LOOPBACK: &str = "lo";
/// Linux's name for all interfaces at once.
const ANY: &str = "any";

unsafe extern "C" {
    // `Capture::open` takes warnings for errors, and hides the status that names the cause.
    fn pcap_activate(handle: *mut c_void) -> c_int;
    fn pcap_geterr(handle: *mut c_void) -> *const c_char;
    fn pcap_statustostr(status: c_int) -> *const c_char;
}

/// How to open an interface.
#[derive(Clone, Debug)]
pub struct LiveSettings {
    pub interface: String,
    /// A BPF expression, as for tcpdump.
    pub filter: Option<String>,
    pub promiscuous: bool,
    /// The size of the kernel's rings in all, which absorb bursts.
    pub ring_bytes: usize,
}

impl LiveSettings {
    pub const DEFAULT_RING_BYTES: usize = 64 << 20;
}

/// One ring of an open interface.
pub struct LiveSource {
    name: String,
    capture: Capture<Active>,
    link: LinkType,
    /// libpcap returns a block to the kernel as soon as it has shown us its last frame, so a batch
    /// has to be a copy.
    buffer: Vec<u8>,
    records: Vec<Record>,
    /// A notice or failure to hand out before anything else.
    report: Option<Event<'static>>,
    dropped: u64,
    /// libpcap's own count of drops, which wraps.
    last_drop_count: u32,
    /// Frames from before the rings shared the traffic are in all of them, and are passed over.
    shared_since: u64,
    finished: bool,
}

impl LiveSource {
    /// Opens up to `rings` sources, each of which gets some of the packets. A flow's packets may be
    /// spread over several.
    pub fn open(settings: &LiveSettings, rings: usize) -> Result<Vec<Self>, Error> {
        let name = settings.interface.as_str();
        let bytes = i32::try_from(settings.ring_bytes)
            .map_err(|_| interface_error(name, "the ring must be smaller than 2 GiB".into()))?;
        let rings = rings.clamp(1, MOST_RINGS);
        let open = |_| Self::open_ring(settings, bytes / rings as i32);
        let mut sources = (0..rings).map(open).collect::<Result<Vec<_>, _>>()?;
        if rings > 1
            && let Err(cause) = Self::share(&mut sources)
        {
            sources = vec![Self::open_ring(settings, bytes)?];
            let notice = format!("{name}: one ring serves all workers: {cause}");
            sources[0].report = Some(Event::Notice(notice));
        }
        Ok(sources)
    }

    #[cfg(target_os = "linux")]
    fn share(sources: &mut [Self]) -> io::Result<()> {
        let sockets: Vec<_> = sources.iter().map(|it| it.capture.as_fd()).collect();
        super::fanout::share(&sockets, sources[0].name == LOOPBACK)?;
        let since = now();
        for (number, source) in sources.iter_mut().enumerate() {
            source.dropped_packets();
            (source.dropped, source.shared_since) = (0, since);
            source.report.take_if(|_| number > 0);
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    fn share(_: &mut [Self]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn open_ring(settings: &LiveSettings, ring_bytes: i32) -> Result<Self, Error> {
        let name = settings.interface.as_str();
        let failed = |error| interface_error(name, pcap_cause(error));
        let inactive = Capture::from_device(name)
            .map_err(failed)?
            .snaplen(SNAP_LEN)
            .promisc(settings.promiscuous && name != ANY)
            .timeout(BLOCK_TIMEOUT_MS)
            .buffer_size(ring_bytes.max(MIN_RING_BYTES))
            .precision(Precision::Nano);
        let (capture, warning) = activate(inactive, name)?;
        let mut capture = capture.setnonblock().map_err(failed)?;
        let Linktype(number) = capture.get_datalink();
        let link = LinkType::from_number(number as u32)
            .ok_or_else(|| interface_error(name, unsupported_link(number as u32)))?;
        if let Some(filter) = &settings.filter {
            capture
                .filter(filter, true)
                .map_err(|error| Error::Filter {
                    filter: filter.clone(),
                    cause: pcap_cause(error),
                })?;
        }
        #[cfg(target_os = "linux")]
        if name == LOOPBACK {
            super::fanout::ignore_outgoing(capture.as_fd());
        }
        Ok(Self {
            name: name.into(),
            capture,
            link,
            buffer: Vec::new(),
            records: Vec::new(),
            report: warning.map(|warning| Event::Notice(format!("{name}: {warning}"))),
            dropped: 0,
            last_drop_count: 0,
            shared_since: 0,
            finished: false,
        })
    }

    /// Copies frames that are ready, without waiting. Returns whether there were any, even to pass over.
    fn collect(&mut self) -> bool {
        let outcome = self.capture.dispatch(Some(BATCH), |packet| {
            // At nanosecond precision, that is what the field for microseconds holds.
            let time = packet.header.ts;
            let time = time.tv_sec as u64 * NANOS_PER_SECOND + time.tv_usec as u64;
            if time < self.shared_since {
                return;
            }
            self.shared_since = 0;
            self.records.push(Record {
                time,
                link: self.link,
                start: self.buffer.len() as u32,
                len: packet.data.len() as u32,
                wire_len: packet.header.len,
            });
            self.buffer.extend_from_slice(packet.data);
        });
        outcome.map_or_else(
            |error| {
                let error = interface_error(&self.name, pcap_cause(error));
                self.report = Some(Event::Failed(error));
                self.finished = true;
                false
            },
            |frames| frames > 0,
        )
    }
}

impl Source for LiveSource {
    fn next_batch(&mut self) -> Event<'_> {
        if let Some(report) = self.report.take() {
            return report;
        }
        if self.finished {
            return Event::End;
        }
        self.buffer.clear();
        self.records.clear();
        if !self.collect() && !self.finished {
            let start = now();
            if !(wait_readable(self.capture.as_fd()) && self.collect()) {
                // The wait may have been cut short, or the thread held up after it.
                let settled = start.min(now().saturating_sub(IDLE_TICK.as_nanos() as u64));
                return Event::Idle { now: Some(settled) };
            }
        }
        if self.records.is_empty() {
            return Event::Idle { now: None };
        }
        Event::Frames(Batch::listed(
            &self.buffer,
            &self.records,
            Upcoming::default(),
        ))
    }

    fn dropped_packets(&mut self) -> u64 {
        if let Ok(stats) = self.capture.stats() {
            self.dropped += u64::from(stats.dropped.wrapping_sub(self.last_drop_count));
            self.last_drop_count = stats.dropped;
        }
        self.dropped
    }
}

/// Also returns libpcap's warning, if it has one.
fn activate(
    inactive: Capture<Inactive>,
    name: &str,
) -> Result<(Capture<Active>, Option<String>), Error> {
    const NO_SUCH_DEVICE: c_int = -5;
    const PERMISSION_DENIED: c_int = -8;
    const PROMISCUOUS_DENIED: c_int = -11;
    let handle = inactive.as_ptr();
    // SAFETY: `inactive` keeps the handle open, and both messages are C strings that last until the
    // next call on it.
    let (status, message) = unsafe {
        let status = pcap_activate(handle.cast());
        let mut message = CStr::from_ptr(pcap_geterr(handle.cast()));
        if message.is_empty() {
            message = CStr::from_ptr(pcap_statustostr(status));
        }
        (status, message.to_string_lossy().into_owned())
    };
    if let (0.., Some(handle)) = (status, NonNull::new(handle)) {
        let _handed_over = ManuallyDrop::new(inactive);
        return Ok((handle.into(), (status > 0).then_some(message)));
    }
    let known: Vec<_> = Device::list()
        .unwrap_or_default()
        .into_iter()
        .map(|device| device.name)
        .filter(|name| name == ANY || is_network_interface(name))
        .collect();
    // Without privileges, libpcap fails before it has looked at the name.
    let is_unknown = !known.is_empty() && name != ANY && !is_network_interface(name);
    let name = name.to_owned();
    Err(match status {
        _ if is_unknown || status == NO_SUCH_DEVICE => Error::NoSuchInterface { name, known },
        PERMISSION_DENIED | PROMISCUOUS_DENIED => Error::Privileges {
            name,
            program: this_program(),
        },
        _ => interface_error(&name, message),
    })
}

/// libpcap also lists sources such as D-Bus and Bluetooth.
fn is_network_interface(name: &str) -> bool {
    // SAFETY: the name is a C string that outlives the call.
    std::ffi::CString::new(name)
        .is_ok_and(|name| unsafe { libc::if_nametoindex(name.as_ptr()) } != 0)
}

/// The path of the running binary, quoted for a shell if it needs to be.
fn this_program() -> String {
    let Ok(path) = std::env::current_exe() else {
        return "\"$(command -v regcam-ids)\"".into();
    };
    let path = path.to_string_lossy();
    if path
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-+".contains(c))
    {
        path.into_owned()
    } else {
        format!("'{}'", path.replace('\'', r"'\''"))
    }
}

fn interface_error(name: &str, cause: String) -> Error {
    let name = name.into();
    Error::Interface { name, cause }
}

fn now() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.as_nanos() as u64
}
