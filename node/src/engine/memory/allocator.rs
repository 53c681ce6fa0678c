//! The allocator, which knows how much it has handed out.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use libmimalloc_sys as ffi;

use super::prefault;

/// How far a thread's own count may stray before it is added to the total.
const SLACK: usize = 16 * 1024;

/// A thread hands back its empty pages whenever it has taken this much. Left to itself, mimalloc
/// waits ten times as long, and a growing table leaves many behind.
const TIDY_EVERY: usize = 2 << 20;

#[repr(align(128))]
struct Totals {
    allocated: AtomicIsize,
    peak: AtomicIsize,
}

static TOTALS: Totals = Totals { allocated: AtomicIsize::new(0), peak: AtomicIsize::new(0) };
/// How many purges have been asked for.
static PURGES: AtomicUsize = AtomicUsize::new(0);

/// What one thread has allocated, less what it has freed, that the total does not show yet.
struct Unreported(Cell<isize>);

impl Drop for Unreported {
    fn drop(&mut self) {
        report(self.0.get());
    }
}

thread_local! {
    static UNREPORTED: Unreported = const { Unreported(Cell::new(0)) };
    static TAKEN: Cell<usize> = const { Cell::new(0) };
    static PURGED: Cell<usize> = const { Cell::new(0) };
}

#[cold]
fn report(bytes: isize) {
    TOTALS.peak.fetch_max(TOTALS.allocated.fetch_add(bytes, Relaxed) + bytes, Relaxed);
}

#[cold]
fn tidy_after(bytes: isize) {
    TAKEN.set(TAKEN.get() + bytes.max(0).unsigned_abs());
    if TAKEN.get() >= TIDY_EVERY {
        TAKEN.set(0);
        // SAFETY: this touches only free memory, and any thread may call it at any time.
        unsafe { ffi::mi_collect(false) }
    }
}

#[cold]
fn prefault_after(bytes: isize, block: *mut u8) {
    // Small blocks follow one another. A large one says little about where the next will be.
    if (1..4 * SLACK as isize).contains(&bytes) {
        prefault::go_ahead_of(block.addr(), allocated());
    }
}

#[inline]
fn count(bytes: isize, block: *mut u8) {
    let counted = UNREPORTED.try_with(|Unreported(own)| {
        own.set(own.get() + bytes);
        if own.get().unsigned_abs() > SLACK {
            tidy_after(own.get());
            prefault_after(own.get(), block);
            report(own.take());
        }
    });
    if counted.is_err() {
        report(bytes);
    }
}

/// The size of the block that serves a request.
#[inline]
fn block(size: usize) -> isize {
    // SAFETY: this is arithmetic on the size.
    unsafe { ffi::mi_good_size(size) as isize }
}

/// Asked for an alignment, even one that it would meet anyway, mimalloc takes a slower path and may
/// use the next larger size. So this asks for a size that is a multiple of the alignment, whose
/// blocks are nearly always aligned, and goes the slow way only for one that is not.
#[inline]
fn allocate(
    layout: Layout,
    plain: unsafe extern "C" fn(usize) -> *mut c_void,
    aligned: unsafe extern "C" fn(usize, usize) -> *mut c_void,
) -> *mut u8 {
    let size = layout.pad_to_align().size();
    // SAFETY: these take any size and any power of two, and a block is freed before anyone sees it.
    let allocation = unsafe {
        match plain(size) {
            misaligned if misaligned.addr() & (layout.align() - 1) != 0 => {
                ffi::mi_free(misaligned);
                aligned(size, layout.align())
            }
            allocation => allocation,
        }
    };
    counted(allocation.cast(), block(size))
}

/// mimalloc, with a count of the bytes in use. A binary that runs a node must make this its global
/// allocator, or `maxmemory` has nothing to go by.
pub struct Allocator;

// SAFETY: each block has the size and the alignment that were asked for, and counting neither
// unwinds nor uses this allocator.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        allocate(layout, ffi::mi_malloc, ffi::mi_malloc_aligned)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        allocate(layout, ffi::mi_zalloc, ffi::mi_zalloc_aligned)
    }

    #[inline]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let size = size.next_multiple_of(layout.align());
        // SAFETY: the caller's promises are those that mimalloc needs. It aligns any block to a word.
        let allocation = unsafe {
            match layout.align() {
                ..=8 => ffi::mi_realloc(old.cast(), size),
                align => ffi::mi_realloc_aligned(old.cast(), size, align),
            }
        };
        counted(allocation.cast(), block(size) - block(layout.pad_to_align().size()))
    }

    #[inline]
    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        count(-block(layout.pad_to_align().size()), old);
        // SAFETY: as above.
        unsafe { ffi::mi_free(old.cast()) }
    }
}

#[inline]
fn counted(allocation: *mut u8, bytes: isize) -> *mut u8 {
    if !allocation.is_null() {
        count(bytes, allocation);
    }
    allocation
}

/// The bytes in use: exact for this thread, and within [`SLACK`] for each other one.
#[inline]
pub(crate) fn allocated() -> u64 {
    let own = UNREPORTED.try_with(|own| own.0.get()).unwrap_or(0);
    (TOTALS.allocated.load(Relaxed) + own).max(0) as u64
}

/// The most bytes that have been in use.
pub(crate) fn peak() -> u64 {
    allocated().max(TOTALS.peak.load(Relaxed) as u64)
}

pub(crate) fn reset_peak() {
    TOTALS.peak.store(allocated() as isize, Relaxed);
}

pub(crate) fn name() -> String {
    // SAFETY: this returns a constant.
    format!("mimalloc-{}", unsafe { ffi::mi_version() })
}

/// Asks each thread to return its free pages to the system, which only it can do.
pub(super) fn request_purge() {
    PURGES.fetch_add(1, Relaxed);
    prefault::forget();
}

/// Does this thread's part of a purge, if one has been asked for.
#[inline]
pub(crate) fn purge_if_requested() {
    let wanted = PURGES.load(Relaxed);
    if PURGED.replace(wanted) != wanted {
        // SAFETY: this touches only free memory, and any thread may call it at any time.
        unsafe { ffi::mi_collect(true) }
    }
}
