//! Settings whose value is one word out of a few.

/// An enum with a name for each variant.
pub(super) trait Named: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];
}

macro_rules! choices {
    ($(
        #[doc = $doc:literal]
        $name:ident { $($variant:ident = $text:literal),+ $(,)? }
    )+) => {$(
        #[doc = $doc]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $(#[doc = concat!("`", $text, "`")] $variant),+
        }

        impl $name {
            /// The word that stands for this in configuration and in `INFO`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text),+
                }
            }
        }

        impl Named for $name {
            const NAMES: &[(&str, Self)] = &[$(($text, Self::$variant)),+];
        }
    )+};
}

choices! {
    /// Which keys make room when `maxmemory` is reached.
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
    /// When the append-only file is flushed to disk.
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }
    /// How much is logged.
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
    /// Which service manager is told when the daemon is ready.
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// Who may do something dangerous.
    Access { No = "no", Yes = "yes", Local = "local" }
    /// Which channels a new user may use.
    NewChannels { None = "resetchannels", All = "allchannels" }
    /// Whether a client must show a certificate.
    ClientCertificates { No = "no", Yes = "yes", Optional = "optional" }
    /// How a cluster names its nodes to clients.
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
}

impl MaxmemoryPolicy {
    /// Whether it goes by how often a key is used.
    #[inline]
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    /// Whether it evicts only keys that have an expiry.
    pub fn is_volatile(self) -> bool {
        matches!(
            self,
            Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl
        )
    }
}

impl Access {
    /// Whether a client may; `local` says that it came over loopback or the Unix socket.
    pub fn allows(self, local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && local)
    }
}
