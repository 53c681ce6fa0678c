-- Turns a fresh Lua state into the one that scripts see, and returns the ways to enter it.
-- The arguments are the `redis` table for loading libraries, and two functions from run.rs.
local loading_api, caught, locate = ...

local error, loadstring, next, rawget, setmetatable = error, loadstring, next, rawget, setmetatable
local tostring, type, xpcall, pcall = tostring, type, xpcall, pcall
local concat, resume = table.concat, coroutine.resume
local G = _G

-- Lua cannot make a table read-only, so scripts get empty stand-ins that forward reads. The
-- functions that write past a metatable look for `__frozen`: see guard.rs.
local contents = {}

local function refuse()
  error("Attempt to modify a readonly table", 2)
end

local function freeze(real, shown_metatable)
  local metatable = { __index = real, __newindex = refuse, __frozen = true }
  local stand_in = setmetatable({}, metatable)
  metatable.__metatable = shown_metatable or stand_in
  contents[stand_in] = real
  return stand_in, metatable
end

local nothing = freeze({})

local function strict(real)
  return setmetatable(real, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

local function expect(kind, value, position, name)
  if type(value) ~= kind then
    local text = "bad argument #%d to '%s' (%s expected, got %s)"
    error(text:format(position, name, kind, type(value)), 3)
  end
end

function G.pairs(t)
  local real = contents[t]
  if real then
    return function(_, key) return next(real, key) end, t, nil
  elseif type(t) ~= "table" then
    expect("table", t, 1, "pairs")
  end
  return next, t, nil
end

function G.rawget(t, key)
  expect("table", t, 1, "rawget")
  return rawget(contents[t] or t, key)
end

-- Every way to catch an error goes through `caught`, which raises it again if it is a kill.
local function settle(ok, ...)
  if ok then return ok, ... end
  return ok, caught((...))
end

local function settle_as_text(ok, ...)
  if ok then return ok, ... end
  local problem = caught((...))
  local text = type(problem) == "table" and rawget(problem, "err")
  if type(text) == "string" then return ok, text end
  return ok, problem
end

function G.pcall(...)
  return settle_as_text(pcall(...))
end

function coroutine.resume(...)
  return settle(resume(...))
end

function G.xpcall(body, handler)
  return settle(xpcall(body, function(problem)
    -- The handler of a kill would run with no way to interrupt it, so it does not run.
    local may_handle, value = pcall(caught, problem)
    if may_handle then return handler(value) end
  end))
end

-- Crafted bytecode can take over the interpreter.
local function load_text(source, name)
  expect("string", source, 1, "loadstring")
  if source:byte() == 27 then return nil, "attempt to load a binary chunk" end
  return loadstring(source, name)
end

G.loadstring = load_text

-- Reads first and parses afterwards, as the parser is not safe against code that runs meanwhile.
function G.load(reader, name)
  expect("function", reader, 1, "load")
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return load_text(concat(pieces), name or "=(load)")
end

-- A script may tune the collector for itself, but not for those that follow.
local collect, is_tuned = collectgarbage, false

function G.collectgarbage(option, ...)
  is_tuned = is_tuned or option ~= "count"
  local ok, result = pcall(collect, option, ...)
  if not ok then error((tostring(caught(result)):gsub("'%?'", "'collectgarbage'")), 2) end
  return result
end

local function restore_collector()
  collect("setpause", 200)
  collect("setstepmul", 200)
  collect("restart")
  is_tuned = false
end

for _, name in ipairs({ "dofile", "getfenv", "loadfile", "newproxy", "print", "setfenv" }) do
  G[name] = nil
end

for name, library in next, G do
  if type(library) == "table" and library ~= G then G[name] = freeze(library, nothing) end
end

getmetatable("").__metatable = freeze({ __index = string }, nothing)

local globals, globals_metatable = freeze(strict(G), nothing)
local loading_globals = strict({ redis = freeze(strict(loading_api), nothing) })
G._G = globals

-- A kill can strike between any two instructions, so no entry relies on another's tidying up.
local function run_script(script, keys, args)
  if is_tuned then restore_collector() end
  globals_metatable.__index, G.KEYS, G.ARGV = G, keys, args
  local ok, result = xpcall(script, locate)
  G.KEYS, G.ARGV = nothing, nothing
  return ok, result
end

local function run_function(callback, keys, args)
  if is_tuned then restore_collector() end
  globals_metatable.__index, G.KEYS, G.ARGV = G, nil, nil
  return xpcall(function() return (callback(keys, args)) end, locate)
end

local function run_library(body)
  if is_tuned then restore_collector() end
  globals_metatable.__index = loading_globals
  return pcall(body)
end

return globals, run_script, run_function, run_library
