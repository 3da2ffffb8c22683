//! One request or response in progress: its head, its body, and what is new in them.

use super::coding::Decoder;
use super::head::Head;
use super::view::{self, Exchange};
use crate::flow::Counter;
use crate::protocol::event::Progress;
use crate::protocol::mime::{Found, Mime};
use crate::protocol::window::{File, Window};
use crate::protocol::{BodyLimits, BufferSet, Context, Direction, Limits, Skip};
use crate::signature::Buffer;

const FILE: BufferSet = BufferSet::of(&[Buffer::FileData]);

/// What a message needs in order to report.
pub struct Outlet<'a, 'c> {
    pub cx: &'a mut Context<'c>,
    /// The other half of its exchange.
    pub peer: Option<&'a Head>,
}

pub struct Message {
    pub id: u64,
    pub direction: Direction,
    pub head: Head,
    pub body: Window,
    /// Body bytes as they were sent.
    pub length: u64,
    /// The current file, if the body is a form of several parts.
    pub upload: Option<File>,
    decoder: Option<Box<Decoder>>,
    form: Option<Box<Mime>>,
    /// Why the rest of the body is passed over.
    refusal: Option<Skip>,
    /// How long the head was when its fields were last news.
    noted_head: Option<usize>,
    fresh: BufferSet,
    ready: BufferSet,
    is_complete: bool,
    is_closed: bool,
    has_news: bool,
}

impl Message {
    pub fn new(id: u64, direction: Direction, head: Head) -> Self {
        Self {
            id,
            direction,
            head,
            body: Window::default(),
            length: 0,
            upload: None,
            decoder: None,
            form: None,
            refusal: None,
            noted_head: None,
            fresh: view::LINE_BUFFERS[direction as usize],
            ready: BufferSet::EMPTY,
            is_complete: false,
            is_closed: false,
            has_news: true,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.head.heap_bytes()
            + self.body.heap_bytes()
            + self.upload.as_ref().map_or(0, File::heap_bytes)
            + self
                .decoder
                .as_ref()
                .map_or(0, |decoder| decoder.heap_bytes())
            + self
                .form
                .as_ref()
                .map_or(0, |form| size_of::<Mime>() + form.heap_bytes())
    }

    /// The buffers that the body fills.
    fn body_buffers(&self) -> BufferSet {
        match self.direction {
            Direction::ToServer if self.upload.is_some() => {
                BufferSet::of(&[Buffer::HttpRequestBody])
            }
            Direction::ToServer => BufferSet::of(&[Buffer::HttpRequestBody]) | FILE,
            Direction::ToClient => BufferSet::of(&[Buffer::HttpResponseBody]) | FILE,
        }
    }

    fn limits(&self, cx: &Context) -> BodyLimits {
        match self.direction {
            Direction::ToServer => cx.limits().request_body,
            Direction::ToClient => cx.limits().response_body,
        }
    }

    fn note(&mut self, buffers: BufferSet) {
        self.fresh |= buffers;
        self.has_news = true;
    }

    /// The fields have all come, or as many as will.
    pub fn note_fields(&mut self) {
        if self.noted_head.is_none() {
            self.head.trim();
        }
        if self.noted_head.replace(self.head.len()) != Some(self.head.len()) {
            self.note(view::FIELD_BUFFERS[self.direction as usize]);
        }
    }

    pub fn open_body(&mut self, cx: &Context) {
        if !cx.wants(self.body_buffers()) {
            return;
        }
        self.decoder = Decoder::for_body(&self.head, cx.limits()).map(Box::new);
        if self.direction == Direction::ToServer && cx.wants(FILE) {
            self.form = Mime::form(self.head.raw_values("content-type")).map(Box::new);
            self.upload = self.form.as_ref().map(|_| File::default());
        }
    }

    /// Bytes follow that are no part of what it declared.
    pub fn open_strays(&mut self) {
        if self.decoder.is_none() && self.refusal.is_none() {
            self.decoder = Decoder::for_strays(&self.head).map(Box::new);
        }
    }

    pub fn take_body(&mut self, data: &[u8], outlet: &mut Outlet) {
        self.length += data.len() as u64;
        if let Some(why) = self.refusal {
            outlet.cx.skip(why, data.len());
        } else if outlet.cx.wants(self.body_buffers() | FILE) {
            self.decode(data, false, outlet);
        }
    }

    /// Takes bytes whose framing and coding a hole has hidden. The caller counts them as unparsed.
    pub fn take_remnant(&mut self, data: &[u8], outlet: &mut Outlet) {
        self.length += data.len() as u64;
        if self.refusal.is_none() && outlet.cx.wants(self.body_buffers() | FILE) {
            self.take_decoded(data, outlet);
        }
    }

    fn decode(&mut self, data: &[u8], is_last: bool, outlet: &mut Outlet) {
        let Some(mut decoder) = self.decoder.take() else {
            let left = self.take_decoded(data, outlet);
            return outlet.cx.skip(Skip::BodyLimit, left);
        };
        let (ratio, limits) = (outlet.cx.limits().expansion_ratio, self.limits(outlet.cx));
        // Bytes that are skipped in here are decoded ones, which are not to be counted.
        let mut skipped = outlet.cx.parsers.skipped;
        let mut pieces = std::mem::take(&mut outlet.cx.parsers.pieces);
        let result = decoder.feed(
            (data, is_last),
            (ratio, limits.limit),
            &mut pieces,
            &mut skipped,
            &mut |decoded| match self.take_decoded(decoded, outlet) {
                0 => Ok(()),
                _ => Err(Skip::BodyLimit),
            },
        );
        (outlet.cx.parsers.skipped, outlet.cx.parsers.pieces) = (skipped, pieces);
        match result {
            Ok(()) => self.decoder = Some(decoder),
            Err(why) => self.refusal = Some(why),
        }
    }

    /// Returns how many bytes were past the limit.
    fn take_decoded(&mut self, mut data: &[u8], outlet: &mut Outlet) -> usize {
        let limits = self.limits(outlet.cx);
        loop {
            let before = data;
            let is_due = self.body.fill(&mut data, &limits);
            let taken = &before[..before.len() - data.len()];
            if taken.is_empty() {
                return data.len();
            }
            self.read_form(outlet, |form, limits, out| form.feed(taken, limits, out));
            if self.body.allowance(&limits) == 0 {
                self.flush_form(outlet);
            }
            if is_due {
                self.show_body();
                self.report(outlet);
            }
        }
    }

    fn read_form(
        &mut self,
        outlet: &mut Outlet,
        step: impl FnOnce(&mut Mime, &Limits, &mut dyn FnMut(Found)),
    ) {
        let Some(mut form) = self.form.take() else {
            return;
        };
        let limits = self.limits(outlet.cx);
        step(
            &mut form,
            &{ *outlet.cx.limits() },
            &mut |found| match found {
                Found::Open(name) => self.upload = Some(File::named(name)),
                Found::Data(mut data) => {
                    while self
                        .upload
                        .as_mut()
                        .is_some_and(|file| file.window.fill(&mut data, &limits))
                    {
                        self.report_upload(outlet);
                    }
                }
                Found::Pause | Found::Close => self.report_upload(outlet),
                Found::TooDeep => outlet.cx.count(Counter::MimeDepthParts),
                Found::Ambiguous => outlet.cx.count(Counter::AmbiguousMime),
                // The body's own buffer has these bytes.
                Found::Field(..) | Found::Excess(_) => {}
            },
        );
        self.form = Some(form);
    }

    fn flush_form(&mut self, outlet: &mut Outlet) {
        self.read_form(outlet, |form, limits, out| form.flush(limits, out));
        self.report_upload(outlet);
    }

    fn report_upload(&mut self, outlet: &mut Outlet) {
        if self.upload.as_mut().is_some_and(|file| file.window.show()) {
            self.note(FILE);
            self.report(outlet);
        }
    }

    fn show_body(&mut self) {
        if self.body.show() {
            self.note(self.body_buffers());
        }
    }

    /// Makes news of all the body that is held back, since no more may come.
    fn flush_body(&mut self, outlet: &mut Outlet) {
        if self.decoder.is_some() {
            self.decode(&[], true, outlet);
        }
        self.flush_form(outlet);
        self.show_body();
    }

    pub fn skip_body(&mut self, length: u64, outlet: &mut Outlet) {
        self.flush_body(outlet);
        self.report(outlet);
        if self.decoder.take().is_some() {
            self.refusal = Some(Skip::Unparsed);
        }
        self.length = self.length.saturating_add(length).min(u64::MAX / 2);
        self.body.skip(length);
        if let Some(file) = &mut self.upload {
            file.window.skip(length);
        }
    }

    /// The message seems to have ended. Bytes may still be added to its body.
    pub fn complete(&mut self, outlet: &mut Outlet) {
        self.note_fields();
        self.flush_body(outlet);
        if !self.is_complete && !self.ready.contains_all(self.body_buffers()) {
            self.note(self.body_buffers());
        }
        self.has_news |= !self.is_complete;
        self.is_complete = true;
    }

    /// The same, and no more of what it declared can follow.
    pub fn close(&mut self, outlet: &mut Outlet) {
        self.complete(outlet);
        (self.decoder, self.form, self.is_closed) = (None, None, true);
    }

    pub fn has_news(&self) -> bool {
        self.has_news
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Tells the sink what is new, if anything is.
    pub fn report(&mut self, outlet: &mut Outlet) {
        if !std::mem::take(&mut self.has_news) {
            return;
        }
        let fresh = std::mem::take(&mut self.fresh);
        self.ready |= fresh;
        if fresh.intersects(self.body_buffers()) {
            self.body.show();
        }
        let progress = Progress {
            id: self.id,
            direction: self.direction,
            fresh,
            ready: self.ready,
            is_complete: self.is_complete,
        };
        let exchange = Exchange {
            message: self,
            peer: outlet.peer,
        };
        outlet.cx.report(&exchange, progress);
        if self.is_complete {
            self.body.shrink();
        }
    }
}
