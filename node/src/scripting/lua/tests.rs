use standfast_core::resp::Frame;

use super::*;

/// Knows `ECHO`, and `RAW`, whose argument is its reply. It kills a script after some polls.
struct Stub {
    polls_left: usize,
}

impl Host for Stub {
    fn call(&mut self, args: Args, reply: &mut Reply) -> Result {
        match args {
            [b"echo", words @ ..] => reply.bulks(words),
            [b"raw", encoded] => reply.raw(encoded),
            _ => return Err(Error::fixed("CODE refused")),
        }
        Ok(())
    }

    fn permits(&mut self, _: Args) -> Result<bool> {
        Ok(true)
    }

    fn set_replicating(&mut self, _: bool) -> Result {
        Ok(())
    }

    fn poll(&mut self) -> Result {
        self.polls_left = self.polls_left.checked_sub(1).ok_or(Error::fixed("ERR killed"))?;
        Ok(())
    }
}

fn run(lua: &mut Interpreter, protocol: Protocol, source: &str) -> String {
    let (code, mut reply) =
        (lua.compile(Kind::Script, source.as_bytes()).unwrap(), Reply::new(protocol));
    let call = Invocation { kind: Kind::Script, name: b"s", code: &code, keys: &[b"k"], args: &[] };
    match lua.run(&call, &mut Stub { polls_left: 200 }, &mut reply) {
        Ok(()) => match Frame::parse(reply.as_bytes()).unwrap().unwrap().0 {
            Frame::Bulk(text) => {
                text.escape_ascii().to_string().replace("\\\"", "\"").replace("\\'", "'")
            }
            _ => {
                String::from_utf8_lossy(reply.as_bytes()).replace("\r\n", " ").trim_end().to_owned()
            }
        },
        Err(error) => error.message().replace(" script: s, on @user_script", " @"),
    }
}

/// Runs lines of the form `script => outcome` on one interpreter, with a worker's stack.
fn check_in(protocol: Protocol, cases: &'static str) {
    let check = move || {
        let mut lua = Interpreter::new();
        lua.set_memory_limit(8 << 20);
        for line in cases.lines() {
            let (source, expected) = line.trim().split_once(" => ").unwrap();
            assert_eq!(run(&mut lua, protocol, source), expected, "{source}");
        }
    };
    std::thread::Builder::new().stack_size(8 << 20).spawn(check).unwrap().join().unwrap();
}

fn check(cases: &'static str) {
    check_in(Protocol::Resp2, cases);
}

#[test]
fn values_become_replies() {
    check(
        "return {1.9, true, false, KEYS[1], {ok='fine'}, {err='E x'}, nil, 5} => *6 :1 :1 $-1 $1 k +fine -E x
         return {{double=0.5}, {map={a=1}}, {set={b=1}}} => *3 $3 0.5 *2 $1 a :1 *1 $1 b
         return redis.error_reply('oops') => ERR oops
         return redis.call('echo', 1e15, 0.1) => *2 $16 1000000000000000 $3 0.1",
    );
}

#[test]
fn resp3_replies_survive_the_round_trip() {
    check_in(
        Protocol::Resp3,
        r"redis.setresp(3) return redis.call('raw', '*5\r\n%1\r\n:1\r\n,2.5\r\n~1\r\n#t\r\n#f\r\n(12\r\n=5\r\nmkd:x\r\n') => *5 %1 :1 ,2.5 ~1 #t #f (12 =5 mkd:x
          redis.setresp(3) return type(redis.call('raw', '_\r\n')) => nil
          return type(redis.call('raw', '$-1\r\n')) => boolean",
    );
}

#[test]
fn errors_have_the_shapes_that_scripts_expect() {
    check(
        "return redis.call('x') => CODE refused @:1.
         return redis.pcall('x').err => CODE refused
         return select(2, pcall(redis.call, 'x')) => CODE refused
         return select(2, xpcall(function() redis.call('x') end, function(e) return e.err end)) => CODE refused
         return select(2, pcall(cjson.decode, '{')) => Expected object key string but found T_END at character 2
         bit.band({}) => ERR user_script:1: bad argument #1 to 'band' (number expected, got table) @:1.
         error({}) => ERR unknown error @:1.",
    );
}

#[test]
fn nothing_shared_can_be_changed() {
    check(
        "x = 1 => ERR user_script:1: Attempt to modify a readonly table @:1.
         redis.call = nil => ERR user_script:1: Attempt to modify a readonly table @:1.
         getmetatable('').__index.len = 1 => ERR user_script:1: Attempt to modify a readonly table @:1.
         select(2, pairs(math)).pi = 3 => ERR user_script:1: Attempt to modify a readonly table @:1.
         rawset(_G, 'x', 1) => ERR Attempt to modify a readonly table @:1.
         table.insert(string, 1) => ERR Attempt to modify a readonly table @:1.
         setmetatable(_G, nil) => ERR Attempt to modify a readonly table @:1.
         return select(2, pcall(loadstring('x = 1', '=c'))) => c:1: Attempt to modify a readonly table",
    );
}

#[test]
fn there_is_no_way_out() {
    check(
        "local t = {} for k in pairs(_G) do t[#t + 1] = k end table.sort(t) return table.concat(t, ' ') => ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs load loadstring math next pairs pcall rawequal rawget rawset redis select setmetatable string struct table tonumber tostring type unpack xpcall
         return os => ERR user_script:1: Script attempted to access nonexistent global variable 'os' @:1.
         return select(2, loadstring(string.dump(function() end))) => attempt to load a binary chunk
         return select(2, load(coroutine.wrap(function() coroutine.yield(string.dump(function() end)) end))) => attempt to load a binary chunk",
    );
}

#[test]
fn no_script_can_catch_a_kill() {
    check(
        "local function spin() while true do end end pcall(spin) return 1 => ERR killed @:1.
         local function spin() while true do end end xpcall(spin, spin) return 1 => ERR killed @:1.
         local function spin() while true do end end xpcall(error, spin) return 1 => ERR killed @:1.
         local function spin() while true do end end coroutine.resume(coroutine.create(spin)) return 1 => ERR killed @:1.
         return 1 => :1",
    );
}

#[test]
fn memory_and_nesting_are_bounded() {
    check(
        "local s = 'x' while true do s = s .. s end => ERR not enough memory
         local t = {('x'):rep(1e5)} for i = 1, 60 do t = {t, t} end return t => ERR not enough memory
         local t = {('x'):rep(1e5)} for i = 1, 60 do t = {t, t} end cjson.encode(t) => ERR not enough memory @:1.
         local t = {} t[1] = t return t => ERR reached lua stack limit
         local function f() return 1 + f() end f() => ERR user_script:1: stack overflow @:1.
         local function f() string.gsub('x', '.', f) end f() => ERR C stack overflow @:1.
         cmsgpack.unpack(('\\145'):rep(1e5)) => ERR user_script:1: Input is nested too deeply. @:1.
         cjson.decode(('['):rep(1e5)) => ERR user_script:1: Found too many nested data structures (1001) at character 1001 @:1.
         string.find(('a'):rep(1e5), ('a?'):rep(1e5)) => ERR pattern too complex @:1.
         table.insert({}, -2^31 + 5, 1) => ERR position out of bounds @:1.
         collectgarbage('x') => ERR user_script:1: bad argument #1 to 'collectgarbage' (invalid option 'x') @:1.
         collectgarbage('stop') return collectgarbage('setpause', 1e6) => :200
         for i = 1, 500 do local s = ('x'):rep(1e5) .. i end return collectgarbage('setpause', 200) => :200
         unpack({}, -2^31, 2^31 - 2) => ERR too many results to unpack @:1.
         local t = {'echo'} for i = 2, 7900 do t[i] = 's' .. i end return #redis.call(unpack(t)) => :7899
         local t = {'echo'} for i = 2, 7995 do t[i] = 's' .. i end return type(select(2, pcall(redis.call, unpack(t)))) ~= 'nil' => :1",
    );
}

#[test]
fn a_full_heap_fails_the_script_and_nothing_else() {
    let mut lua = Interpreter::new();
    lua.set_memory_limit(1 << 20);
    let fill = "local t pcall(function() while true do t = {t} end end)";
    let many = "local many = {} for i = 1, 3000 do many[i] = many end";
    for last in ["t = {t, t}", "cmsgpack.pack(unpack(many))", "redis.sha1hex(unpack(many))"] {
        for _ in 0..20 {
            let source = format!("{many} local t = (function() {fill} return t end)() {last}");
            let code = lua.compile(Kind::Script, source.as_bytes()).unwrap();
            let call =
                Invocation { kind: Kind::Script, name: b"s", code: &code, keys: &[], args: &[] };
            let outcome = lua.run(&call, &mut Stub { polls_left: 200 }, &mut Reply::default());
            assert!(outcome.is_err());
        }
    }
    assert_eq!(run(&mut lua, Protocol::Resp2, "return 1"), ":1");
}

#[test]
fn json_is_as_cjson_has_it() {
    check(
        r#"return cjson.encode({1, {a = '/'}, {}, 1e14, 1/3, 1e-5, [8] = cjson.null}) => [1,{"a":"\\/"},{},1e+14,0.33333333333333,1e-05,null,null]
           return cjson.encode(cjson.decode(' [-1.5e2, true, {"k": null}, 0x10] ')) => [-150,true,{"k":null},16]
           return cjson.decode('"\\ud83d\\ude00\\n"') => \xf0\x9f\x98\x80\n
           cjson.decode('[1 2]') => ERR user_script:1: Expected comma or array end but found T_NUMBER at character 4 @:1.
           cjson.encode({[100] = 1}) => ERR user_script:1: Cannot serialise table: excessively sparse array @:1.
           local own = cjson.new() own.encode_sparse_array(true) return own.encode({[100] = 1}) => {"100":1}"#,
    );
}

#[test]
fn binary_libraries_agree_with_those_of_redis() {
    check(
        r"return cmsgpack.pack(-1, 200, -200, 1.5, 'a', {}, {a = 1}, nil) => \xff\xcc\xc8\xd1\xff8\xca?\xc0\x00\x00\xa1a\x90\x81\xa1a\x01\xc0
          return cjson.encode({cmsgpack.unpack(cmsgpack.pack({-129, 2^40, 0.1}, {k = 'v'}))}) == '[[-129,1099511627776,0.1],{\34k\34:\34v\34}]' => :1
          return {cmsgpack.unpack_limit('\1\2\3', 2)} => *3 :2 :1 :2
          return struct.pack('>!4bi2sf', 1, -2, 's', 2) => \x01\x00\xff\xfes\x00\x00\x00@\x00\x00\x00
          return {struct.unpack('<Bc0s i3', '\2abc\0\255\255\255')} => *4 $2 ab $1 c :-1 :9
          return {bit.tobit(2^32 + 1), bit.tohex(-1, -4), bit.rol(1, 33), bit.rshift(-1, 28)} => *4 :1 $4 FFFF :2 :15
          math.randomseed(10) return {math.random(1e6), math.random(1e6)} => *2 :878852 :795807",
    );
}

#[test]
fn no_damaged_input_makes_a_library_panic() {
    let cases: [(&str, &[u8]); 3] = [
        (
            "cjson.encode(cjson.decode(ARGV[1]))",
            br#"{"a":[-1.5e2,true,null,0x1f,{}],"\ud83d\ude00\n":"\u00e9"}"#,
        ),
        (
            "cmsgpack.pack(cmsgpack.unpack(ARGV[1]))",
            b"\x95\xcd\x01\x02\xca?\xc0\0\0\xd9\x01a\xde\0\x01\xa1k\xc3\xdd\0\0\0\x01\xd0\xff",
        ),
        ("struct.pack(ARGV[1], struct.unpack(ARGV[1], ('\\2\\0'):rep(40)))", b">!4bi3sxBc3<dc2I8"),
    ];
    let mut lua = Interpreter::new();
    lua.set_memory_limit(8 << 20);
    for (source, sound) in cases {
        let code = lua.compile(Kind::Script, source.as_bytes()).unwrap();
        let mut accepts = |input: &[u8]| {
            let (kind, args) = (Kind::Script, &[input]);
            let call = Invocation { kind, name: b"s", code: &code, keys: &[], args };
            lua.run(&call, &mut Stub { polls_left: 200 }, &mut Reply::default()).is_ok()
        };
        assert!(accepts(sound), "{source}");
        let accepted = (0..2000).filter(|&seed| {
            let (mut random, mut input) = (fastrand::Rng::with_seed(seed), sound.to_vec());
            for _ in 0..random.u8(1..4) {
                let (at, known) = (random.usize(..input.len()), *random.choice(sound).unwrap());
                match random.u8(..4) {
                    0 => input[at] = random.u8(..),
                    1 => input[at] = known,
                    2 => input.insert(at, known),
                    _ => _ = input.remove(at),
                }
            }
            accepts(&input)
        });
        assert!((1..2000).contains(&accepted.count()), "{source}");
    }
}
