//! One of the kernel's rings, through libpcap.

use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::NonNull;
use std::time::SystemTime;

use libc::{c_char, c_int, c_void};
use pcap::{Active, Capture, Device, Inactive, Linktype, Precision};

use super::error::{pcap_cause, unsupported_link};
use super::format::NANOS_PER_SECOND;
use super::frame::Record;
use super::netdev::State;
use super::{BATCH, Error, LinkType, LiveSettings, socket};

/// libpcap's largest, which holds a 64 KiB coalesced packet in any encapsulation.
const SNAP_LEN: i32 = 262_144;
/// How long the kernel may hold packets back to fill a block of the ring. Immediate mode would give
/// each packet a slot of the full snap length, and the ring room for only a few hundred. The kernel
/// may take twice this, which is still within `IDLE_TICK`.
const BLOCK_TIMEOUT_MS: i32 = 10;
pub const MIN_RING_BYTES: usize = 1 << 20;
const LOOPBACK: &str = "lo";

unsafe extern "C" {
    // `Capture::open` takes warnings for errors, and hides the status that names the cause.
    fn pcap_activate(handle: *mut c_void) -> c_int;
    fn pcap_geterr(handle: *mut c_void) -> *const c_char;
    fn pcap_statustostr(status: c_int) -> *const c_char;
}

pub struct Ring {
    capture: Capture<Active>,
    link: LinkType,
    /// Earlier frames came while it was being set up: they are in other rings too, or of another
    /// interface, and are passed over.
    ready_since: u64,
    dropped: u64,
    /// libpcap's counts when they were last asked for. These two and the next wrap.
    last_received: u32,
    last_dropped: u32,
    taken: u32,
}

/// The rings of one interface, and what the user should know about them.
#[derive(Default)]
pub struct Rings {
    pub rings: Vec<Ring>,
    pub notices: Vec<String>,
}

impl Rings {
    /// Opens `count` rings that share the traffic, or one if the kernel refuses.
    pub fn open(
        settings: &LiveSettings,
        count: usize,
        state: Option<State>,
    ) -> Result<Self, Error> {
        let name = &settings.interface;
        let mut opened = Self::default();
        for _ in 0..count {
            let (ring, warning) = Ring::open(settings, settings.ring_bytes / count, state)?;
            opened.rings.push(ring);
            opened.notices = Vec::from_iter(warning.map(|it| format!("{name}: {it}")));
        }
        if count == 1 {
            return Ok(opened);
        }
        let sockets: Vec<_> = opened.rings.iter().map(Ring::socket).collect();
        if let Err(cause) = socket::share(&sockets, name == LOOPBACK) {
            drop(opened);
            // Older kernels refuse only while the interface is down.
            if settings.can_reopen && state.is_some_and(|state| !state.is_enabled) {
                return Err(Error::Down { name: name.clone() });
            }
            let mut one = Self::open(settings, 1, state)?;
            let notice = format!("{name}: one ring serves all workers: {cause}");
            one.notices.push(notice);
            return Ok(one);
        }
        let since = now();
        for ring in &mut opened.rings {
            ring.start_at(since);
        }
        Ok(opened)
    }
}

impl Ring {
    /// Also returns libpcap's warning, if it has one.
    fn open(
        settings: &LiveSettings,
        bytes: usize,
        state: Option<State>,
    ) -> Result<(Self, Option<String>), Error> {
        let name = settings.interface.as_str();
        let promiscuous = settings.promiscuous && name != LiveSettings::ANY;
        match (Self::open_on(name, promiscuous, settings, bytes), state) {
            // libpcap refuses an interface that is down, though the kernel does not. Loopback has
            // the same link type as Ethernet, so its ring can be moved over.
            (Err(down @ Error::Down { .. }), Some(state)) if state.is_ethernet => {
                let (mut ring, _) = match Self::open_on(LOOPBACK, false, settings, bytes) {
                    Err(Error::Down { .. }) => return Err(down),
                    opened => opened?,
                };
                socket::move_to(ring.socket(), state.index, promiscuous)
                    .map_err(|error| Error::interface(name, error))?;
                ring.start_at(now());
                Ok((ring, None))
            }
            (opened, _) => opened,
        }
    }

    fn open_on(
        device: &str,
        promiscuous: bool,
        settings: &LiveSettings,
        bytes: usize,
    ) -> Result<(Self, Option<String>), Error> {
        let name = settings.interface.as_str();
        let failed = |error| Error::interface(name, pcap_cause(error));
        let bytes = i32::try_from(bytes.max(MIN_RING_BYTES))
            .map_err(|_| Error::interface(name, "a ring must be smaller than 2 GiB"))?;
        let inactive = Capture::from_device(device)
            .map_err(failed)?
            .snaplen(SNAP_LEN)
            .promisc(promiscuous)
            .timeout(BLOCK_TIMEOUT_MS)
            .buffer_size(bytes)
            .precision(Precision::Nano);
        let (capture, warning) = activate(inactive, name)?;
        let mut capture = capture.setnonblock().map_err(failed)?;
        let Linktype(number) = capture.get_datalink();
        let link = LinkType::from_number(number as u32)
            .ok_or_else(|| Error::interface(name, unsupported_link(number as u32)))?;
        if let Some(filter) = &settings.filter {
            capture.filter(filter, true).map_err(|error| {
                let (filter, cause) = (filter.clone(), pcap_cause(error));
                Error::interface(name, Error::Filter { filter, cause })
            })?;
        }
        if name == LOOPBACK {
            socket::ignore_outgoing(capture.as_fd());
        }
        let ring = Self {
            capture,
            link,
            ready_since: 0,
            dropped: 0,
            last_received: 0,
            last_dropped: 0,
            taken: 0,
        };
        Ok((ring, warning))
    }

    fn start_at(&mut self, time: u64) {
        self.dropped_packets();
        (self.dropped, self.ready_since) = (0, time);
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.capture.as_fd()
    }

    /// Shows up to a batch of frames that are ready, each with a record that lacks its `start`.
    /// Returns whether there were any, even to pass over.
    #[inline(always)]
    pub fn read(&mut self, mut take: impl FnMut(Record, &[u8])) -> Result<bool, String> {
        let taken_before = self.taken;
        let outcome = self.capture.dispatch(Some(BATCH), |packet| {
            self.taken = self.taken.wrapping_add(1);
            // At nanosecond precision, that is what the field for microseconds holds.
            let time = packet.header.ts;
            let time = time.tv_sec as u64 * NANOS_PER_SECOND + time.tv_usec as u64;
            if time < self.ready_since {
                return;
            }
            self.ready_since = 0;
            let record = Record {
                time,
                link: self.link,
                start: 0,
                len: packet.data.len() as u32,
                wire_len: packet.header.len,
            };
            take(record, packet.data);
        });
        match outcome {
            Err(error) if self.taken == taken_before => Err(pcap_cause(error)),
            _ => Ok(self.taken != taken_before),
        }
    }

    /// Counts up to a batch of frames as dropped. Returns whether there were any.
    pub fn discard(&mut self) -> bool {
        let mut frames = 0;
        let any = self.read(|_, _| frames += 1);
        self.dropped += frames;
        any == Ok(true)
    }

    pub fn dropped_packets(&mut self) -> u64 {
        if let Ok(stats) = self.capture.stats() {
            self.dropped += u64::from(stats.dropped.wrapping_sub(self.last_dropped));
            (self.last_received, self.last_dropped) = (stats.received, stats.dropped);
        }
        self.dropped
    }

    /// Whether every frame that the kernel has put in has been read. That never holds once libpcap
    /// has skipped one, as it does with loopback's outgoing copies.
    pub fn is_surely_empty(&mut self) -> bool {
        self.dropped_packets();
        self.last_received.wrapping_sub(self.last_dropped) == self.taken
    }
}

/// Also returns libpcap's warning, if it has one.
fn activate(
    inactive: Capture<Inactive>,
    name: &str,
) -> Result<(Capture<Active>, Option<String>), Error> {
    const NO_SUCH_DEVICE: c_int = -5;
    const PERMISSION_DENIED: c_int = -8;
    const NOT_UP: c_int = -9;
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
    if status == NOT_UP {
        return Err(Error::Down { name: name.into() });
    }
    let known: Vec<_> = Device::list()
        .unwrap_or_default()
        .into_iter()
        .map(|device| device.name)
        .filter(|name| name == LiveSettings::ANY || is_network_interface(name))
        .collect();
    // Without privileges, libpcap fails before it has looked at the name.
    let is_unknown = !known.is_empty() && name != LiveSettings::ANY && !is_network_interface(name);
    let name = name.to_owned();
    Err(match status {
        _ if is_unknown || status == NO_SUCH_DEVICE => Error::NoSuchInterface { name, known },
        PERMISSION_DENIED | PROMISCUOUS_DENIED => Error::Privileges {
            name,
            program: this_program(),
        },
        _ => Error::interface(&name, message),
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

pub fn now() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.as_nanos() as u64
}
