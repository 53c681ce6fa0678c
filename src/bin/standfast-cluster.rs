//! A data server that is one node of a cluster.

#[global_allocator]
static ALLOCATOR: standfast_node::Allocator = standfast_node::Allocator;

fn main() -> std::process::ExitCode {
    standfast_cluster::main()
}
