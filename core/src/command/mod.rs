//! Commands described as data. Dispatch, locking, redirection and `COMMAND` all read these.

mod args;
mod category;
mod error;
mod keys;
mod table;
mod tips;

pub use args::{Args, Argument, Options};
pub use category::Categories;
pub use error::{Error, Result};
pub use keys::{Access, KeyPosition, Keys, Keyword};
pub use table::{Registered, Table};

bitflags::bitflags! {
    /// What a command does, and where it may run. Most are Redis's flags of the same name.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// May change data.
        const WRITE = 1;
        /// Reads data and changes none.
        const READONLY = 1 << 1;
        /// May grow the data, so it is refused when memory is full.
        const DENYOOM = 1 << 2;
        /// Administers the server.
        const ADMIN = 1 << 3;
        /// Belongs to publish and subscribe.
        const PUBSUB = 1 << 4;
        /// Is refused inside a script.
        const NOSCRIPT = 1 << 5;
        /// May wait for another client.
        const BLOCKING = 1 << 6;
        /// Runs while the data is loading.
        const LOADING = 1 << 7;
        /// Runs on a replica that serves no stale data.
        const STALE = 1 << 8;
        /// Is hidden from `MONITOR`.
        const SKIP_MONITOR = 1 << 9;
        /// Is hidden from the slow log.
        const SKIP_SLOWLOG = 1 << 10;
        /// Implies `ASKING` in a cluster.
        const ASKING = 1 << 11;
        /// Takes constant or logarithmic time.
        const FAST = 1 << 12;
        /// Runs before the client has authenticated.
        const NO_AUTH = 1 << 13;
        /// Is refused inside a transaction.
        const NO_MULTI = 1 << 14;
        /// Runs while a script keeps the server busy.
        const ALLOW_BUSY = 1 << 15;
        /// Is no write, but may add to the replication stream.
        const MAY_REPLICATE = 1 << 16;
        /// Is in the ACL category `@dangerous`, although it is not `ADMIN`.
        const DANGEROUS = 1 << 17;
        /// Runs with every other command excluded, as it touches more than its declared keys.
        const EXCLUSIVE = 1 << 18;
        /// Runs on a RESP2 connection that has subscriptions.
        const SUBSCRIBED = 1 << 19;
        /// Runs at once inside a transaction, instead of being queued.
        const UNQUEUED = 1 << 20;
        /// Runs on either end of a slot's move, wherever its keys are.
        const MOVES_KEYS = 1 << 21;
    }
}

/// The family of a command: its heading in the reference, and its ACL category.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "the variants are Redis's own groups")]
pub enum Group {
    Generic,
    String,
    Bitmap,
    Hash,
    List,
    Set,
    SortedSet,
    HyperLogLog,
    Geo,
    Stream,
    PubSub,
    Transactions,
    Scripting,
    Connection,
    #[default]
    Server,
    Cluster,
    Sentinel,
}

impl Group {
    /// Puts commands in this group.
    pub fn of<H>(self, commands: impl IntoIterator<Item = Command<H>>) -> Vec<Command<H>> {
        let join =
            |Command { spec, handler }| Command { spec: Spec { group: self, ..spec }, handler };
        commands.into_iter().map(join).collect()
    }

    /// The group's name in `COMMAND DOCS`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Generic => "generic",
            Self::String => "string",
            Self::Bitmap => "bitmap",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "sorted-set",
            Self::HyperLogLog => "hyperloglog",
            Self::Geo => "geo",
            Self::Stream => "stream",
            Self::PubSub => "pubsub",
            Self::Transactions => "transactions",
            Self::Scripting => "scripting",
            Self::Connection => "connection",
            Self::Server => "server",
            Self::Cluster => "cluster",
            Self::Sentinel => "sentinel",
        }
    }
}

/// Everything that is known about a command, but for how to run it.
#[derive(Clone, Debug, Default)]
pub struct Spec {
    /// In lower case. A subcommand is written `client|kill`.
    pub name: &'static str,
    /// How many words a request has, the name included; `-n` means at least `n`.
    pub arity: i32,
    /// What it does, and where it may run.
    pub flags: Flags,
    /// Which arguments are keys.
    pub keys: Vec<Keys>,
    /// How clients can find the keys that are [`KeyPosition::Found`], if they can.
    pub keywords: &'static [Keyword],
    /// How a cluster client should spread it over nodes, and combine the replies.
    pub tips: &'static [&'static str],
    /// What it does to its keys, if its options decide that.
    pub access: Option<fn(Args<'_>) -> Access>,
    /// The ACL categories that its flags do not imply, if they are not those of its group.
    pub categories: Option<Categories>,
    /// Its family.
    pub group: Group,
    /// Its arguments, such as `key value [NX | XX]`.
    pub syntax: &'static str,
    /// What it does, in one sentence.
    pub summary: &'static str,
}

impl Spec {
    /// Whether a request of this many words has the right arity.
    pub fn accepts(&self, words: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        words == needed || (self.arity < 0 && words > needed)
    }

    /// The keys of a request, each with what the command does to it.
    pub fn keys_of<'a>(&self, args: Args<'a>) -> impl Iterator<Item = (&'a [u8], Access)> {
        self.keys.iter().flat_map(move |keys| keys.find(args).map(|key| (key, keys.access)))
    }

    /// What this very request does to a key that is declared with `access`.
    pub fn narrowed(&self, access: Access, args: Args<'_>) -> Access {
        self.access.map_or(access, |of_request| of_request(args))
    }

    /// All of its ACL categories.
    pub fn categories(&self) -> Categories {
        Categories::of(self)
    }
}

/// A command's description, and its handler of type `H`.
#[derive(Clone, Debug)]
pub struct Command<H> {
    /// The description.
    pub spec: Spec,
    /// What runs it.
    pub handler: H,
}

impl<H> Command<H> {
    /// A command without flags or keys. See [`Spec`] for `name` and `arity`.
    pub fn new(name: &'static str, arity: i32, handler: H) -> Self {
        Self { spec: Spec { name, arity, tips: tips::of(name), ..Spec::default() }, handler }
    }

    /// Adds flags.
    pub fn flags(mut self, flags: Flags) -> Self {
        self.spec.flags |= flags;
        self
    }

    /// Declares that the argument at `index` is a key.
    pub fn key(self, index: usize, access: Access) -> Self {
        self.keys(KeyPosition::At(index), access)
    }

    /// Declares keys.
    pub fn keys(mut self, position: KeyPosition, access: Access) -> Self {
        self.spec.keys.push(Keys { position, access });
        self
    }

    /// Declares that its options may make it do less to its keys than [`Command::keys`] says.
    pub fn varying(mut self, access: fn(Args<'_>) -> Access) -> Self {
        self.spec.access = Some(access);
        self
    }

    /// Puts it in these ACL categories instead of its group's.
    pub fn categories(mut self, categories: Categories) -> Self {
        self.spec.categories = Some(categories);
        self
    }

    /// Tells clients which keywords its keys follow.
    pub fn keywords(mut self, keywords: &'static [Keyword]) -> Self {
        self.spec.keywords = keywords;
        self
    }

    /// Gives cluster clients tips, in place of those of the Redis command of its name.
    pub fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.spec.tips = tips;
        self
    }

    /// Documents the arguments and the purpose.
    pub fn doc(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.spec.syntax, self.spec.summary) = (syntax, summary);
        self
    }

    /// Wraps the handler, so that commands from several crates can share a table.
    pub fn map<T>(self, wrap: impl FnOnce(H) -> T) -> Command<T> {
        Command { spec: self.spec, handler: wrap(self.handler) }
    }
}
