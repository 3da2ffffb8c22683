//! From a frame to its innermost packet, through link layers, tunnels and fragments.
//!
//! The headers are parsed here rather than by `etherparse`, which knows few of the link types and
//! tunnels, and does not tell bytes that a snap length cut off from bytes that never existed.

mod checksum;
mod counters;
mod defrag;
mod ip;
mod link;
mod packet;
mod span;
#[cfg(test)]
pub mod tests;
mod transport;
mod tunnel;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use counters::{Counters, Reason};
pub use packet::{Headers, Packet, Protocol, tcp_flags};

use crate::capture::{Frame, LinkType};
use defrag::Defragmenter;
use ip::{Datagram, Fragment};
use link::Layer;
use span::{Span, Stop, be16};

/// Ethernet pads the shortest IP packet with 26 bytes, and a frame check sequence adds 4.
const MAX_PADDING: usize = 30;

/// Holds reassembled datagrams for as long as their batch lives. `reset` it between batches.
pub type Arena = bumpalo::Bump;

/// The decoder's options and limits.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Off by default, since offloading leaves the checksums of outgoing packets wrong.
    pub verify_checksums: bool,
    pub max_tunnel_depth: u8,
    /// Whether to yield packets of other IP protocols too, and `envelopes`. The bytes of the former
    /// still count as unsupported.
    pub other_protocols: bool,
    /// The most bytes that incomplete datagrams may hold, bookkeeping included.
    pub fragment_memory: usize,
    /// The most incomplete datagrams.
    pub max_fragmented_datagrams: usize,
    /// How long after its first fragment a datagram must be complete.
    pub fragment_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            verify_checksums: false,
            max_tunnel_depth: 8,
            other_protocols: false,
            fragment_memory: 64 << 20,
            max_fragmented_datagrams: 65_536,
            fragment_timeout: Duration::from_secs(60),
        }
    }
}

/// Decodes frames, and keeps the fragments of incomplete datagrams between them.
pub struct Decoder {
    settings: Settings,
    defragmenter: Arc<Mutex<Defragmenter>>,
    counters: Counters,
    /// The headers of the fragments and tunnels met on the way, for the caller to take.
    pub envelopes: Vec<Headers>,
}

/// What has been learnt on the way into one frame.
struct Descent<'a> {
    time: u64,
    vlans: [u16; 2],
    /// The innermost UDP packet that was taken for a tunnel, to inspect if that proves wrong.
    carrier: Option<Packet<'a>>,
    /// How many envelopes lie outside it.
    outside_carrier: usize,
    reassemblies: usize,
}

impl Decoder {
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            defragmenter: Arc::new(Defragmenter::new(settings).into()),
            counters: Counters::default(),
            envelopes: Vec::new(),
        }
    }

    /// A decoder for another thread, with its own counters. The two complete each other's datagrams.
    pub fn twin(&self) -> Self {
        Self {
            defragmenter: Arc::clone(&self.defragmenter),
            ..Self::new(&self.settings)
        }
    }

    /// Turns `Settings::other_protocols` on.
    pub fn yield_other_protocols(&mut self) {
        self.settings.other_protocols = true;
    }

    /// Returns the innermost TCP, UDP or ICMP packet. If there is none, the counters say why.
    pub fn decode<'a>(&mut self, frame: Frame<'a>, arena: &'a Arena) -> Option<Packet<'a>> {
        self.decode_plain(frame, |packet| packet)
            .or_else(|| self.decode_any(frame, arena))
    }

    /// Decodes the common case, or else does nothing. Each way through the headers has its own copy
    /// of `take`, which can so store the fields straight from registers.
    #[inline(always)]
    pub fn decode_plain<'a, T>(
        &self,
        frame: Frame<'a>,
        mut take: impl FnMut(Packet<'a>) -> T,
    ) -> Option<T> {
        match self.settings.verify_checksums {
            true => None,
            false => decode_plain(frame, &mut take),
        }
    }

    /// Gives up on datagrams that have timed out by `now`. Cheap enough to call for each batch.
    pub fn expire(&mut self, now: u64) {
        lock(&self.defragmenter).expire(now, &mut self.counters);
    }

    /// Gives up on all incomplete datagrams at the end of input, unless a twin has yet to finish.
    pub fn finish(&mut self) {
        let fresh = Self::new(&self.settings).defragmenter;
        if let Some(last) = Arc::into_inner(std::mem::replace(&mut self.defragmenter, fresh)) {
            lock(&last).finish(&mut self.counters);
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// As `decode`, without the short way.
    #[inline(never)]
    pub fn decode_any<'a>(&mut self, frame: Frame<'a>, arena: &'a Arena) -> Option<Packet<'a>> {
        let span = Span {
            data: frame.data,
            cut: (frame.wire_len as usize).saturating_sub(frame.data.len()),
        };
        self.counters.snapped_frames += u64::from(span.cut > 0);
        let mut descent = Descent {
            time: frame.time,
            vlans: [0; 2],
            carrier: None,
            outside_carrier: 0,
            reassemblies: 0,
        };
        let outcome = self.descend(Layer::Link(frame.link), span, &mut descent, arena);
        match (outcome, descent.carrier) {
            (Ok(packet), _) => return Some(packet),
            (Err(Stop::Fragment), _) => {}
            (Err(Stop::Lost(reason @ (Reason::TunnelDepth | Reason::BadChecksum), bytes)), _)
            | (Err(Stop::Lost(reason, bytes)), None) => self.counters.lose(reason, bytes),
            (Err(_), Some(carrier)) => {
                self.envelopes.truncate(descent.outside_carrier);
                return Some(carrier);
            }
            (Err(Stop::NonIp), None) => self.counters.non_ip_frames += 1,
        }
        None
    }

    fn descend<'a>(
        &mut self,
        mut layer: Layer,
        mut span: Span<'a>,
        descent: &mut Descent<'a>,
        arena: &'a Arena,
    ) -> Result<Packet<'a>, Stop> {
        for _ in 0..=self.settings.max_tunnel_depth {
            link::skip_to_ip(layer, &mut span, &mut descent.vlans)?;
            let datagram = self.whole_datagram(span, descent, arena)?;
            let (transport::TCP | transport::UDP | transport::ICMP | transport::ICMPV6) =
                datagram.protocol
            else {
                span = datagram.body;
                layer = match tunnel::over_ip(datagram.protocol, &mut span) {
                    Err(Stop::Lost(why @ Reason::UnsupportedProtocol, bytes))
                        if self.settings.other_protocols && descent.carrier.is_none() =>
                    {
                        self.counters.lose(why, bytes);
                        return transport::parse(&datagram, descent.time, descent.vlans);
                    }
                    layer => {
                        let has_flow = datagram.protocol != tunnel::GRE;
                        self.note_envelope(&datagram, datagram.protocol, has_flow, descent);
                        layer?
                    }
                };
                continue;
            };
            let mut packet = transport::parse(&datagram, descent.time, descent.vlans)?;
            if descent.reassemblies > 0 {
                packet.headers.fragmentation |= Headers::DEFRAGMENTED;
            }
            if self.settings.verify_checksums && !checksum::is_acceptable(&datagram, &packet) {
                return Err(Stop::Lost(Reason::BadChecksum, packet.payload.len()));
            }
            if let surplus @ 1.. = transport::surplus(&datagram, &packet) {
                self.counters.lose(Reason::Malformed, surplus);
            }
            if datagram.protocol == transport::UDP
                && let Some(content) = tunnel::over_udp(&packet)
            {
                (layer, span) = content;
                (descent.carrier, descent.outside_carrier) = (Some(packet), self.envelopes.len());
                if self.settings.other_protocols {
                    self.envelopes.push(Headers {
                        missing: 0,
                        ..packet.headers
                    });
                }
            } else {
                return Ok(packet);
            }
        }
        Err(span.lost(Reason::TunnelDepth))
    }

    /// Parses the IP packet in `span`, or the one that it completes if it is a fragment.
    fn whole_datagram<'a>(
        &mut self,
        span: Span<'a>,
        descent: &mut Descent<'a>,
        arena: &'a Arena,
    ) -> Result<Datagram<'a>, Stop> {
        let mut datagram = Datagram::parse(span)?;
        // A payload must not be able to hide behind a small packet that makes it look like a tunnel.
        let end = |bytes: &[u8]| bytes.as_ptr_range().end.addr();
        if let Some(carrier) = descent.carrier
            && end(carrier.payload) > end(datagram.body.data) + MAX_PADDING
        {
            return Err(span.malformed());
        }
        if self.settings.verify_checksums && !datagram.header_checksum_is_good() {
            return Err(datagram.body.lost(Reason::BadChecksum));
        }
        // IPv6 fragments can hold fragments.
        while let Some(fragment) = datagram.fragment {
            self.counters.fragments += 1;
            if datagram.body.cut > 0 && fragment.offset == 0 {
                break; // It can never be completed, but what there is can be inspected.
            }
            let protocol = if datagram.ipv6 {
                ip::FRAGMENT
            } else {
                datagram.protocol
            };
            self.note_envelope(&datagram, protocol, false, descent);
            let data = self.reassemble(&datagram, fragment, descent, arena)?;
            descent.carrier = None;
            datagram = Datagram::parse(Span { data, cut: 0 })?;
        }
        Ok(datagram)
    }

    fn note_envelope(
        &mut self,
        datagram: &Datagram,
        protocol: u8,
        has_flow: bool,
        descent: &Descent,
    ) {
        let bare = Datagram {
            protocol: Protocol::Other as u8,
            ..*datagram
        };
        if self.settings.other_protocols
            && let Ok(Packet { mut headers, .. }) =
                transport::parse(&bare, descent.time, descent.vlans)
        {
            (headers.seq, headers.missing) = (protocol.into(), 0);
            headers.fragmentation |= if has_flow { 0 } else { Headers::FLOWLESS };
            self.envelopes.push(headers);
        }
    }

    fn reassemble<'a>(
        &mut self,
        datagram: &Datagram,
        fragment: Fragment,
        descent: &mut Descent,
        arena: &'a Arena,
    ) -> Result<&'a [u8], Stop> {
        if datagram.body.cut > 0 {
            return Err(datagram.body.lost(Reason::SnapLength));
        }
        if !datagram.is_whole() {
            return Err(datagram.body.malformed());
        }
        if descent.reassemblies > self.settings.max_tunnel_depth.into() {
            return Err(datagram.body.lost(Reason::TunnelDepth));
        }
        descent.reassemblies += 1;
        lock(&self.defragmenter)
            .add(datagram, fragment, descent.time, arena, &mut self.counters)
            .ok_or(Stop::Fragment)
    }
}

fn lock(defragmenter: &Mutex<Defragmenter>) -> MutexGuard<'_, Defragmenter> {
    defragmenter.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The common case, in straight-line code: a whole Ethernet frame, tagged at most once, with TCP or
/// UDP right behind a bare IP header and nothing to count. `None` leaves it to the general path.
#[inline(always)]
fn decode_plain<'a, T>(frame: Frame<'a>, take: &mut impl FnMut(Packet<'a>) -> T) -> Option<T> {
    if frame.link != LinkType::Ethernet || frame.wire_len as usize != frame.data.len() {
        return None;
    }
    let (header, mut ip) = frame.data.split_first_chunk::<14>()?;
    let (mut vlan, mut ether_type) = (0, be16(header, 12));
    if ether_type == link::ETHER_VLAN {
        let tag;
        (tag, ip) = ip.split_first_chunk::<4>()?;
        (vlan, ether_type) = (be16(tag, 0) & link::VLAN_ID, be16(tag, 2));
    }
    match ether_type {
        link::ETHER_IPV4 => plain_transport(&Datagram::bare_v4(ip)?, frame.time, vlan, take),
        link::ETHER_IPV6 => plain_transport(&Datagram::bare_v6(ip)?, frame.time, vlan, take),
        _ => None,
    }
}

#[inline(always)]
fn plain_transport<'a, T>(
    datagram: &Datagram<'a>,
    time: u64,
    vlan: u16,
    take: &mut impl FnMut(Packet<'a>) -> T,
) -> Option<T> {
    match datagram.protocol {
        transport::TCP => Some(take(transport::parse(datagram, time, [vlan, 0]).ok()?)),
        transport::UDP => {
            let packet = transport::parse(datagram, time, [vlan, 0]).ok()?;
            let needs_more =
                tunnel::has_tunnel_port(&packet) || transport::surplus(datagram, &packet) > 0;
            if needs_more { None } else { Some(take(packet)) }
        }
        _ => None,
    }
}
