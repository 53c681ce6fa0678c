//! The data node, which takes the place of `redis-server`.

#[global_allocator]
static ALLOCATOR: standfast_node::Allocator = standfast_node::Allocator;

fn main() -> std::process::ExitCode {
    standfast_node::main()
}
