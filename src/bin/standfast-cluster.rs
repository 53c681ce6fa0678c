//! A data server that is one node of a cluster.

fn main() -> std::process::ExitCode {
    standfast_cluster::main()
}
