//! Tasks and threads. Each is a tokio task with a stack of its own, so that it can block in the
//! middle of a function, as on a flush or a lock, while the rest of the world goes on.

use std::cell::{Cell, RefCell};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use tokio::task::JoinHandle;
use tokio::time::Sleep;

use crate::Process;
use crate::world::{chance, world};

const STACK_SIZE: usize = 2 << 20;
/// How often a task that could run goes to the back of the queue, which varies the interleaving.
const OVERTAKEN: f64 = 0.1;

/// Why a task has given up the thread.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    /// Its future is pending.
    Awaiting,
    /// It is in the middle of a poll.
    Blocked,
}

thread_local! {
    /// The process and the waker of the task that is running.
    static RUNNING: RefCell<Option<(Process, Waker)>> = const { RefCell::new(None) };
    /// The way out of that task's stack. It is null while no task runs.
    static YIELDER: Cell<*const Yielder<(), Pause>> = const { Cell::new(std::ptr::null()) };
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn try_current_process() -> Option<Process> {
    RUNNING.with_borrow(|running| running.as_ref().map(|(process, _)| *process))
}

pub(crate) fn current_process() -> Process {
    try_current_process().expect("only a simulated process can call this")
}

/// Starts a task in the caller's process.
pub fn spawn<F: Future + 'static>(future: F) -> JoinHandle<F::Output> {
    spawn_in(current_process(), future)
}

pub(crate) fn spawn_in<F: Future + 'static>(process: Process, future: F) -> JoinHandle<F::Output> {
    tokio::task::spawn_local(Task::new(process, future))
}

/// Blocks the calling task or thread until `future` is ready.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        match poll(future.as_mut()) {
            Poll::Ready(output) => return output,
            Poll::Pending => suspend(Pause::Blocked),
        }
    }
}

fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    let (_, waker) = RUNNING.with_borrow(Clone::clone).expect("a task is running");
    future.poll(&mut Context::from_waker(&waker))
}

#[allow(unsafe_code)]
fn suspend(pause: Pause) {
    let yielder = YIELDER.get();
    // SAFETY: a yielder lives as long as its stack, and `YIELDER` is null or the running stack's:
    // each stack sets it whenever it gains control, and `Fiber::resume` restores it afterwards.
    unsafe { yielder.as_ref() }.expect("a task is running").suspend(pause);
    YIELDER.set(yielder);
}

/// A future on its own stack. It gives `None` if it was cancelled.
struct Fiber<T> {
    coroutine: Coroutine<(), Pause, Option<T>>,
    process: Process,
    is_cancelled: Rc<Cell<bool>>,
    pause: Pause,
    thaw: Option<Pin<Box<Sleep>>>,
}

impl<T> Fiber<T> {
    fn resume(&mut self, waker: &Waker) -> CoroutineResult<Pause, Option<T>> {
        let outer = (RUNNING.replace(Some((self.process, waker.clone()))), YIELDER.get());
        let _restore = OnDrop(Some(move || {
            RUNNING.set(outer.0);
            YIELDER.set(outer.1);
        }));
        self.coroutine.resume(())
    }
}

struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

/// What tokio runs. It runs only while its process does.
pub(crate) struct Task<T: 'static>(Option<Fiber<T>>);

impl<T> Task<T> {
    pub(crate) fn new(process: Process, future: impl Future<Output = T> + 'static) -> Self {
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK_SIZE).expect("a new stack"));
        let (mut future, is_cancelled) = (Box::pin(future), Rc::new(Cell::new(false)));
        let stops = Rc::clone(&is_cancelled);
        let coroutine = Coroutine::with_stack(stack, move |yielder, ()| {
            YIELDER.set(yielder);
            while !stops.get() {
                match poll(future.as_mut()) {
                    Poll::Ready(output) => return Some(output),
                    Poll::Pending if stops.get() => {}
                    Poll::Pending => suspend(Pause::Awaiting),
                }
            }
            None
        });
        Self(Some(Fiber { coroutine, process, is_cancelled, pause: Pause::Awaiting, thaw: None }))
    }

    fn step(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Some(fiber) = self.0.as_mut().filter(|fiber| fiber.process.exit().is_none()) else {
            return Poll::Pending;
        };
        if let Err(until) = fiber.process.take_step() {
            _ = fiber.thaw.insert(Box::pin(tokio::time::sleep_until(until))).as_mut().poll(cx);
            return Poll::Pending;
        }
        if chance(OVERTAKEN) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        world().steps.update(|steps| steps + 1);
        match fiber.resume(cx.waker()) {
            CoroutineResult::Yield(pause) => {
                // While it was blocked, it may have used up a wake-up that was for its future.
                if (fiber.pause, pause) == (Pause::Blocked, Pause::Awaiting) {
                    cx.waker().wake_by_ref();
                }
                fiber.pause = pause;
                Poll::Pending
            }
            CoroutineResult::Return(output) => {
                let stack = self.0.take().map(|fiber| fiber.coroutine.into_stack());
                SPARE_STACKS.with_borrow_mut(|spare| spare.extend(stack));
                Poll::Ready(output)
            }
        }
    }
}

impl<T> Unpin for Task<T> {}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.step(cx).map(|output| output.expect("only a dropped task is cancelled"))
    }
}

/// An aborted task finishes the poll that it is in, as it would on a real thread, and then drops
/// its future within its process.
impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        let Some(fiber) = self.0.take().filter(|fiber| !fiber.coroutine.done()) else { return };
        if fiber.process.exit().is_some() || fiber.is_cancelled.replace(true) {
            return std::mem::forget(fiber);
        }
        let mut rest = Self(Some(fiber));
        tokio::task::spawn_local(std::future::poll_fn(move |cx| rest.step(cx).map(drop)));
    }
}
