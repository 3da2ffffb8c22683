//! The calls into libpcre2, behind safe types.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::ptr::{self, NonNull};

use pcre2_sys::*;

use super::Error;

const HEAP_LIMIT_KIB: u32 = 64 << 10;
const JIT_STACK_BYTES: Range<usize> = 32 << 10..8 << 20;
/// The parser's limit, and room for the groups that are put around a pattern.
const NESTING_LIMIT: u32 = 260;

/// The leading fields of `pcre2_callout_block`, which pcre2-sys leaves out.
#[repr(C)]
pub struct Callout {
    _version: u32,
    pub number: u32,
    capture_top: u32,
    _capture_last: u32,
    offset_vector: *const [usize; 2],
    _mark: *const u8,
    _subject: *const u8,
    _subject_length: usize,
    /// Where this attempt started, or passed `\K`.
    pub start: usize,
    pub position: usize,
    /// The offset in the pattern of the next item.
    pub item: usize,
}

impl Callout {
    /// The start and end of each capture from group 1 on; both `usize::MAX` if it is unset.
    pub fn captures(&self) -> &[[usize; 2]] {
        // SAFETY: PCRE2 passes `capture_top` pairs, which live as long as the block.
        let pairs =
            unsafe { std::slice::from_raw_parts(self.offset_vector, self.capture_top as usize) };
        pairs.get(1..).unwrap_or_default()
    }
}

/// The leading fields of `pcre2_callout_enumerate_block`.
#[repr(C)]
struct CalloutSite {
    _version: u32,
    item: usize,
    item_length: usize,
    number: u32,
}

type Callback<Block> = extern "C" fn(*const Block, *mut c_void) -> c_int;

unsafe extern "C" {
    fn pcre2_set_callout_8(
        context: *mut pcre2_match_context_8,
        callback: Option<Callback<Callout>>,
        data: *mut c_void,
    ) -> c_int;
    fn pcre2_callout_enumerate_8(
        code: *const pcre2_code_8,
        callback: Callback<CalloutSite>,
        data: *mut c_void,
    ) -> c_int;
}

/// A callout's answer.
#[derive(Clone, Copy)]
pub enum Reply {
    Proceed = 0,
    Backtrack = 1,
    Stop = PCRE2_ERROR_CALLOUT as isize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Match {
        start: usize,
        end: usize,
    },
    /// The attempt from `start` needs bytes past the subject's end.
    Partial {
        start: usize,
    },
    NoMatch,
    Stopped,
    /// A limit on steps or memory was hit, or recursion went round in a circle.
    GaveUp,
}

/// A compiled pattern.
pub struct Code(NonNull<pcre2_code_8>);

// SAFETY: PCRE2 only reads a pattern once it is compiled, and `jit` takes it exclusively.
unsafe impl Send for Code {}
// SAFETY: as for `Send`.
unsafe impl Sync for Code {}

impl Code {
    pub fn new(pattern: &[u8], options: u32) -> Result<Self, Error> {
        let (mut number, mut offset) = (0, 0);
        // SAFETY: the pattern goes with its length, and the context is checked before it is
        // used and freed after. Compiled code keeps no pointer to either.
        let code = unsafe {
            let context = allocated(pcre2_compile_context_create_8(ptr::null_mut())).as_ptr();
            pcre2_set_newline_8(context, PCRE2_NEWLINE_LF);
            pcre2_set_bsr_8(context, PCRE2_BSR_UNICODE);
            pcre2_set_parens_nest_limit_8(context, NESTING_LIMIT);
            let code = pcre2_compile_8(
                readable(pattern),
                pattern.len(),
                options | PCRE2_NEVER_UTF,
                &mut number,
                &mut offset,
                context,
            );
            pcre2_compile_context_free_8(context);
            code
        };
        NonNull::new(code).map(Self).ok_or_else(|| Error {
            offset,
            message: error_message(number),
            is_about_size: number == PCRE2_ERROR_PATTERN_TOO_LARGE as c_int,
        })
    }

    /// Where there is no JIT, or it declines the pattern, the interpreter runs instead. It
    /// always runs partial matches: the JIT of 10.42 takes `\C*+` at a subject's end for complete.
    pub fn jit(&mut self) {
        // SAFETY: the code is valid and nothing else is using it.
        unsafe { pcre2_jit_compile_8(self.0.as_ptr(), PCRE2_JIT_COMPLETE) };
    }

    /// Each callout's number with the pattern item that follows it, in the pattern's order.
    pub fn callouts(&self) -> Vec<(Range<usize>, u32)> {
        type Sites = Vec<(Range<usize>, u32)>;
        extern "C" fn collect(site: *const CalloutSite, sites: *mut c_void) -> c_int {
            // SAFETY: PCRE2 passes a valid block, and the pointer that it was given below.
            let (site, sites) = unsafe { (&*site, &mut *sites.cast::<Sites>()) };
            sites.push((site.item..site.item + site.item_length, site.number));
            0
        }
        let mut sites = Sites::new();
        // SAFETY: the code is valid, and `sites` outlives the call.
        unsafe { pcre2_callout_enumerate_8(self.0.as_ptr(), collect, (&raw mut sites).cast()) };
        // A repeated group is compiled more than once.
        sites.sort_by_key(|(item, _)| item.start);
        sites.dedup_by_key(|(item, _)| item.start);
        sites
    }

    /// Searches `subject` from `from`, asking `on_callout` at each callout.
    pub fn run<F: FnMut(&Callout) -> Reply>(
        &self,
        scratch: &mut Scratch,
        subject: &[u8],
        from: usize,
        options: u32,
        mut on_callout: F,
    ) -> Outcome {
        extern "C" fn ask<F: FnMut(&Callout) -> Reply>(
            block: *const Callout,
            handler: *mut c_void,
        ) -> c_int {
            // SAFETY: PCRE2 passes a valid block, and the pointer that it was given below.
            let (block, handler) = unsafe { (&*block, &mut *handler.cast::<F>()) };
            handler(block) as c_int
        }
        let (data, context) = (scratch.data.as_ptr(), scratch.context.as_ptr());
        // SAFETY: the subject goes with its length and PCRE2 checks `from`. The scratch is ours
        // alone, its handler is replaced before every match, and its vector holds one pair.
        unsafe {
            pcre2_set_callout_8(context, Some(ask::<F>), (&raw mut on_callout).cast());
            let (code, bytes) = (self.0.as_ptr(), readable(subject));
            match pcre2_match_8(code, bytes, subject.len(), from, options, data, context) {
                0.. => Outcome::Match {
                    start: pcre2_get_startchar_8(data),
                    end: *pcre2_get_ovector_pointer_8(data).add(1),
                },
                PCRE2_ERROR_PARTIAL => Outcome::Partial {
                    start: pcre2_get_startchar_8(data),
                },
                PCRE2_ERROR_NOMATCH => Outcome::NoMatch,
                PCRE2_ERROR_CALLOUT => Outcome::Stopped,
                _ => Outcome::GaveUp,
            }
        }
    }
}

impl Drop for Code {
    fn drop(&mut self) {
        // SAFETY: the code came from `pcre2_compile` and is freed once.
        unsafe { pcre2_code_free_8(self.0.as_ptr()) }
    }
}

/// One thread's working memory, for any number of patterns.
pub struct Scratch {
    data: NonNull<pcre2_match_data_8>,
    context: NonNull<pcre2_match_context_8>,
    /// Null where PCRE2 has no JIT.
    stack: *mut pcre2_jit_stack_8,
}

// SAFETY: the blocks are plain heap memory, tied to no thread and reached only through `&mut`.
unsafe impl Send for Scratch {}

impl Scratch {
    pub fn new() -> Self {
        // PCRE2's own count restarts at each start position, so callouts do the counting.
        Self::with_match_limit(u32::MAX)
    }

    pub fn with_match_limit(limit: u32) -> Self {
        let Range { start, end } = JIT_STACK_BYTES;
        // SAFETY: the context is checked before use; a null stack selects PCRE2's default.
        unsafe {
            let data = allocated(pcre2_match_data_create_8(1, ptr::null_mut()));
            let context = allocated(pcre2_match_context_create_8(ptr::null_mut()));
            let stack = pcre2_jit_stack_create_8(start, end, ptr::null_mut());
            pcre2_jit_stack_assign_8(context.as_ptr(), None, stack.cast());
            pcre2_set_match_limit_8(context.as_ptr(), limit);
            pcre2_set_heap_limit_8(context.as_ptr(), HEAP_LIMIT_KIB);
            Self {
                data,
                context,
                stack,
            }
        }
    }
}

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: each block came from its constructor and is freed once; null is allowed.
        unsafe {
            pcre2_match_data_free_8(self.data.as_ptr());
            pcre2_match_context_free_8(self.context.as_ptr());
            pcre2_jit_stack_free_8(self.stack);
        }
    }
}

fn allocated<T>(block: *mut T) -> NonNull<T> {
    NonNull::new(block)
        .unwrap_or_else(|| std::alloc::handle_alloc_error(std::alloc::Layout::new::<usize>()))
}

/// An empty slice's pointer dangles, and the JIT's vector loads may touch a subject's first byte.
fn readable(bytes: &[u8]) -> *const u8 {
    match bytes {
        [] => c"".as_ptr().cast(),
        _ => bytes.as_ptr(),
    }
}

fn error_message(number: c_int) -> String {
    let mut text = [0; 256];
    // SAFETY: the buffer goes with its length.
    let length = unsafe { pcre2_get_error_message_8(number, text.as_mut_ptr(), text.len()) };
    String::from_utf8_lossy(&text[..length.max(0) as usize]).into_owned()
}
