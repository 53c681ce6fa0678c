//! Redis's command tips: how a cluster client spreads a command over nodes and combines the
//! replies, and whether two servers with the same data give the same reply.

const ALL_NODES: &str = "request_policy:all_nodes";
const ALL_SHARDS: &str = "request_policy:all_shards";
const BY_KEY: &str = "request_policy:multi_shard";
const ALL_SUCCEED: &str = "response_policy:all_succeeded";
const SUM: &str = "response_policy:agg_sum";
const MIN: &str = "response_policy:agg_min";
const SPECIAL: &str = "response_policy:special";
const VARIES: &str = "nondeterministic_output";
const UNORDERED: &str = "nondeterministic_output_order";

/// Each set of tips, and the commands that have it.
const TIPS: &[(&[&str], &str)] = &[
    (&[BY_KEY], "mget"),
    (&[BY_KEY, SUM], "del exists touch unlink"),
    (&[BY_KEY, ALL_SUCCEED], "mset"),
    (&[ALL_SHARDS, SUM], "dbsize"),
    (&[ALL_SHARDS, MIN], "wait waitaof"),
    (&[ALL_SHARDS, UNORDERED], "keys"),
    (&[ALL_SHARDS, SPECIAL, VARIES], "randomkey"),
    (&[ALL_SHARDS, "response_policy:agg_logical_and"], "script|exists"),
    (&[ALL_SHARDS, "response_policy:one_succeeded"], "function|kill script|kill"),
    (
        &[ALL_SHARDS, ALL_SUCCEED],
        "flushall flushdb function|delete function|flush function|load function|restore \
         memory|purge ping",
    ),
    (
        &[VARIES, ALL_SHARDS, SPECIAL],
        "function|stats info memory|doctor memory|malloc-stats memory|stats",
    ),
    (&[ALL_NODES, SUM], "latency|reset"),
    (&[ALL_NODES, SUM, VARIES], "slowlog|len"),
    (&[ALL_NODES, VARIES], "slowlog|get"),
    (
        &[ALL_NODES, ALL_SUCCEED],
        "acl|deluser acl|save acl|setuser client|setinfo client|setname config|resetstat \
         config|rewrite config|set script|flush script|load slowlog|reset",
    ),
    (
        &[VARIES, ALL_NODES, SPECIAL],
        "latency|doctor latency|graph latency|histogram latency|history latency|latest",
    ),
    (&[VARIES, "request_policy:special", SPECIAL], "scan"),
    (
        &[UNORDERED],
        "command command|docs command|info command|list function|list hgetall hkeys hvals \
         module|list sdiff sinter smembers sunion",
    ),
    (
        &[VARIES],
        "client|info client|list cluster|bumpepoch cluster|count-failure-reports \
         cluster|getkeysinslot cluster|info cluster|links cluster|nodes cluster|replicas \
         cluster|shards cluster|slaves cluster|slots dump hrandfield hscan lastsave migrate \
         object|encoding object|freq object|idletime object|refcount pttl spop srandmember sscan \
         time ttl xadd xautoclaim xclaim xinfo|consumers xpending xtrim zrandmember zscan",
    ),
];

/// The tips of the Redis command that has this name.
pub(super) fn of(name: &str) -> &'static [&'static str] {
    let found = TIPS.iter().find(|(_, names)| names.split(' ').any(|known| known == name));
    found.map_or(&[], |(tips, _)| tips)
}
