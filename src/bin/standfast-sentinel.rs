//! Watches masters and their replicas, and replaces a master that fails.

fn main() -> std::process::ExitCode {
    standfast_sentinel::main()
}
